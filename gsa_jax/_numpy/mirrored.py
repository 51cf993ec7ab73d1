"""The functions of NumPy and SciPy that may be given a value that depends on x.

A JAX function of the same name is not always the same function: some hold only in part of the domain. So
each is listed here, and is tested against its original. Any other is refused.
"""

_NUMPY = """
    absolute add all allclose amax amin angle any append arccos arccosh arcsin arcsinh arctan arctan2 arctanh
    argmax argmin argpartition argsort around array_equal array_equiv array_split astype atleast_1d atleast_2d
    atleast_3d average bitwise_and bitwise_count bitwise_or bitwise_xor block broadcast_arrays broadcast_to
    cbrt ceil clip column_stack concatenate conjugate convolve copy copysign corrcoef correlate cos
    cosh count_nonzero cov cross cumprod cumsum cumulative_prod cumulative_sum deg2rad degrees delete diag
    diagflat diagonal diff digitize divide divmod dot dsplit dstack ediff1d einsum equal exp exp2 expand_dims
    expm1 fabs flip fliplr flipud float_power floor floor_divide fmax fmin fmod frexp full full_like
    gcd geomspace gradient greater greater_equal heaviside histogram histogram2d histogram_bin_edges
    histogramdd hsplit hstack hypot i0 imag inner insert interp invert isclose iscomplex isfinite isin isinf
    isnan isneginf isposinf isreal kron lcm ldexp left_shift less less_equal lexsort linspace log log10 log1p
    log2 logaddexp logaddexp2 logical_and logical_not logical_or logical_xor logspace matmul matrix_transpose
    matvec max maximum mean median meshgrid min minimum modf moveaxis multiply nan_to_num nanargmax nanargmin
    nancumprod nancumsum nanmax nanmean nanmedian nanmin nanpercentile nanprod nanquantile nanstd nansum
    nanvar negative nextafter not_equal outer packbits pad partition percentile poly polyadd polyder polyfit
    polyint polymul polysub polyval positive power prod ptp quantile rad2deg radians ravel real reciprocal
    remainder repeat reshape resize right_shift rint roll rollaxis rot90 round searchsorted select sign
    signbit sin sinc sinh sort sort_complex spacing split sqrt square squeeze stack std subtract sum swapaxes
    take take_along_axis tan tanh tensordot tile trace transpose trapezoid trapz tril triu trunc
    unpackbits unravel_index unstack unwrap vander var vdot vecdot vecmat vsplit vstack where
"""
_LINALG = """
    cholesky cond cross det diagonal eig eigh eigvals eigvalsh inv lstsq matmul matrix_norm matrix_power
    matrix_rank matrix_transpose multi_dot norm outer pinv qr slogdet solve svd svdvals tensordot tensorinv
    tensorsolve trace vecdot vector_norm
"""
_TRANSFORMS = "fft fft2 fftn hfft ifft ifft2 ifftn ihfft irfft irfft2 irfftn rfft rfft2 rfftn"
FOURIER_TRANSFORMS = _TRANSFORMS.split()
_FFT = f"{_TRANSFORMS} fftshift ifftshift"
_SCIPY_LINALG = """
    block_diag cho_factor cho_solve cholesky circulant companion det eigh expm hankel inv lu lu_factor
    lu_solve qr solve solve_sylvester solve_triangular svd toeplitz
"""
_SIGNAL = "convolve convolve2d correlate correlate2d csd detrend fftconvolve stft welch"
_SPECIAL = """
    beta betainc betaln boxcox boxcox1p comb dawsn entr erf erfc erfcinv erfcx erfinv expit
    factorial fresnel gamma gammainc gammaincc gammaln i0 i0e i1 i1e kl_div log_ndtr log_softmax loggamma
    logit logsumexp multigammaln ndtr ndtri ndtri_exp owens_t polygamma psi sici softmax spence wofz xlog1py
    xlogy zeta
"""

# For each module: the JAX module that mirrors it, if any, and the names.
MIRRORED: dict[str, tuple[str | None, list[str]]] = {
    "numpy": ("jax.numpy", _NUMPY.split()),
    "numpy.fft": ("jax.numpy.fft", _FFT.split()),
    "numpy.linalg": ("jax.numpy.linalg", _LINALG.split()),
    "numpy.polynomial.polynomial": (None, ["polyval"]),
    "scipy.fft": ("jax.numpy.fft", _FFT.split()),
    "scipy.integrate": ("jax.scipy.integrate", ["trapezoid"]),
    "scipy.linalg": ("jax.scipy.linalg", _SCIPY_LINALG.split()),
    "scipy.optimize": (None, ["rosen"]),
    "scipy.signal": ("jax.scipy.signal", _SIGNAL.split()),
    "scipy.spatial.distance": (None, ["cdist", "pdist"]),
    "scipy.special": ("jax.scipy.special", _SPECIAL.split()),
}
