//! GF(2^8) and GF(2^128) kernels, and Reed-Solomon.
