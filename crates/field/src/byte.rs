//! F = GF(2^8), with the polynomial 0x11D.

/// The product by x, which generates the field.
const fn double(a: u8) -> u8 {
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

static INVERSES: [u8; 256] = {
    let mut inverses = [0; 256];
    let (mut up, mut down) = (1, 1);
    while inverses[up as usize] == 0 {
        inverses[up as usize] = down;
        (up, down) = (double(up), gf_mul(down, 0x8E)); // 0x8E is 1/x.
    }
    inverses
};

/// The inverse of `a`. Zero gives zero.
pub fn gf_inv(a: u8) -> u8 {
    INVERSES[usize::from(a)]
}
