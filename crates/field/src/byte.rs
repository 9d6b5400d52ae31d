//! F = GF(2^8), with the polynomial 0x11D.

/// The product by x, which generates the field.
pub(crate) const fn double(a: u8) -> u8 {
    (a << 1) ^ ((a >> 7) * 0x1D)
}

/// `PRODUCTS[a][b]` is a·b.
pub(crate) static PRODUCTS: [[u8; 256]; 256] = {
    let mut table = [[0; 256]; 256];
    let mut index = 256;
    while index < 256 * 256 {
        let (a, b) = (index / 256, index % 256);
        table[a][b] = double(table[a / 2][b]) ^ (a % 2 * b) as u8;
        index += 1;
    }
    table
};

pub const fn gf_mul(a: u8, b: u8) -> u8 {
    PRODUCTS[a as usize][b as usize]
}

/// The inverse of `a`, which is a^254. Zero gives zero.
pub fn gf_inv(a: u8) -> u8 {
    let a127 = (0..6).fold(a, |power, _| gf_mul(gf_mul(power, power), a));
    gf_mul(a127, a127)
}
