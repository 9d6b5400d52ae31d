//! Unsigned LEB128 numbers and length-prefixed bytes, as in the vault's other formats.

use crate::error::{Error, Result, malformed};

pub fn put_number(output: &mut Vec<u8>, mut value: u64) {
    while value >= 128 {
        output.push(value as u8 | 128);
        value >>= 7;
    }
    output.push(value as u8);
}

/// Zigzag: 0, -1, 1, -2 and so on.
pub fn put_signed(output: &mut Vec<u8>, value: i64) {
    put_number(output, ((value << 1) ^ (value >> 63)) as u64);
}

pub fn put_bytes(output: &mut Vec<u8>, bytes: &[u8]) {
    put_number(output, bytes.len() as u64);
    output.extend_from_slice(bytes);
}

/// Four letters and a version, and what they are called in messages.
pub struct Format {
    pub header: [u8; 5],
    pub label: &'static str,
}

pub struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    pub fn after_header(bytes: &'a [u8], format: &Format) -> Result<Self> {
        let mut reader = Self(bytes);
        let header: [u8; 5] = reader.fixed()?;
        if header[..4] != format.header[..4] {
            return malformed(format!("it is not a {}", format.label));
        }
        if header == format.header { Ok(reader) } else { Err(Error::Unsupported(format.label, header[4])) }
    }

    fn take(&mut self, length: usize) -> Result<&'a [u8]> {
        let Some((taken, rest)) = self.0.split_at_checked(length) else { return malformed("it ends early") };
        self.0 = rest;
        Ok(taken)
    }

    pub fn fixed<const N: usize>(&mut self) -> Result<[u8; N]> {
        Ok(self.take(N)?.try_into().expect("that many were taken"))
    }

    pub fn number(&mut self, max: u64) -> Result<u64> {
        let mut value = 0u128;
        for shift in (0..70).step_by(7) {
            let [byte] = self.fixed()?;
            value |= u128::from(byte & 127) << shift;
            if byte == 0 && shift > 0 {
                return malformed("a number is padded");
            }
            if byte < 128 {
                return if value <= max.into() {
                    Ok(value as u64)
                } else {
                    malformed(format!("{value} is above the limit of {max}"))
                };
            }
        }
        malformed("a number is too long")
    }

    pub fn signed(&mut self) -> Result<i64> {
        let value = self.number(u64::MAX)?;
        Ok((value >> 1) as i64 ^ -((value & 1) as i64))
    }

    pub fn bytes(&mut self, max: usize) -> Result<&'a [u8]> {
        let length = self.number(max as u64)?;
        self.take(length as usize)
    }

    /// Every item takes at least a byte, so a false count cannot cause a large allocation.
    pub fn list<T>(&mut self, mut read: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let count = self.number(self.0.len() as u64)?;
        (0..count).map(|_| read(self)).collect()
    }

    pub fn end(&self) -> Result<()> {
        if self.0.is_empty() { Ok(()) } else { malformed("bytes follow its end") }
    }
}
