/* The wheel must run on any processor, so a second copy of the step is built for AVX2 and chosen at run time.
 */
#ifndef SH_VARIANTS_H
#define SH_VARIANTS_H

#define SH_API static inline

#if !defined(SH_HAS_AVX2_COPY)
#if defined(__x86_64__) && defined(__GNUC__) && !defined(__clang__) && !defined(_WIN32)
#define SH_HAS_AVX2_COPY 1
#else
#define SH_HAS_AVX2_COPY 0
#endif
#endif

typedef int step_function(void *controller, const void *request, void *result);
step_function safehorizon_step_avx2;

#endif
