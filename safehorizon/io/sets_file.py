"""Loading a sets file, which proves it again."""

from ..errors import CertificateError, located
from ..model.problem import Problem, as_problem
from ..model.system import System
from ..sets.invariant import InvariantSets, sets_for
from .files import PathName, read_text
from .sets_format import check_unedited, contents_of, document_of


def load_sets(path: PathName, problem: Problem | System | None = None) -> InvariantSets:
    """Read a sets file and prove it again, with no solver.

    Parameters
    ----------
    path : str or path
        A file that `InvariantSets.save` or ``safehorizon sets`` wrote.
    problem : Problem or System, optional
        Refuse the file unless it was computed for this system.

    Returns
    -------
    InvariantSets
        The sets, proved again.

    Raises
    ------
    InputError
        The file is unreadable, edited, newer than this release, or for another system.
    CertificateError
        The sets are not invariant.

    Examples
    --------
    >>> import safehorizon as sh
    >>> from safehorizon.offline import compute_sets
    >>> problem = sh.example_problem("starter")
    >>> compute_sets(problem).save("sets.json")
    >>> sh.load_sets("sets.json", problem).certificate
    'exact'
    """
    text = read_text(path)[0]
    with located(file=path):
        document = document_of(text)
        try:
            sets = InvariantSets(*contents_of(document))
            # After the proof, so that an edit which breaks invariance is named by what it breaks.
            check_unedited(document)
            return sets if problem is None else sets_for(sets, as_problem(problem).system)
        except CertificateError as error:
            raise CertificateError(f"{path}: {error}") from None
