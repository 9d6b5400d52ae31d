//! AES-256-GCM from `ring`, with the one nonce layout that every use in this crate shares.

use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, Tag, UnboundKey};

pub const TAG_BYTES: usize = 16;

/// What a nonce is for. No two purposes share a keystream.
#[derive(Clone, Copy)]
pub enum Purpose {
    Block = 1,
    Mask = 2,
    Fingerprints = 3,
    Sample = 4,
}

/// The 12-byte nonce: purpose, column, 48 bits of index (a row or a segment) and 32 of version, little-endian.
#[derive(Clone, Copy)]
pub struct Place {
    pub purpose: Purpose,
    pub column: u8,
    pub index: u64,
    pub version: u32,
}

impl Place {
    fn nonce(self) -> Nonce {
        assert!(self.index < 1 << 48, "the index does not fit the nonce");
        let mut nonce = [0; 12];
        nonce[0] = self.purpose as u8;
        nonce[1] = self.column;
        nonce[2..8].copy_from_slice(&self.index.to_le_bytes()[..6]);
        nonce[8..].copy_from_slice(&self.version.to_le_bytes());
        Nonce::assume_unique_for_key(nonce)
    }
}

/// A key. Callers see to it that one place never covers two different contents.
pub struct Cipher(LessSafeKey);

impl Cipher {
    pub fn new(key: &[u8; 32]) -> Self {
        Self(LessSafeKey::new(UnboundKey::new(&AES_256_GCM, key).expect("the key has AES-256's length")))
    }

    fn encrypt(&self, place: Place, bytes: &mut [u8]) -> Tag {
        self.0.seal_in_place_separate_tag(place.nonce(), Aad::empty(), bytes).expect("the input is within GCM's limit")
    }

    /// Encrypts all but the last 16 bytes, and writes the tag there.
    pub fn seal(&self, place: Place, sealed: &mut [u8]) {
        let (body, tag) = sealed.split_at_mut(sealed.len() - TAG_BYTES);
        tag.copy_from_slice(self.encrypt(place, body).as_ref());
    }

    /// Undoes `seal`, and says whether the bytes were authentic. If not, they are left undefined.
    #[must_use]
    pub fn open(&self, place: Place, sealed: &mut [u8]) -> bool {
        self.0.open_in_place(place.nonce(), Aad::empty(), sealed).is_ok()
    }

    /// `open`, leaving `sealed` as it is. `plain` is 16 bytes shorter.
    #[must_use]
    pub fn open_into(&self, place: Place, sealed: &[u8], plain: &mut [u8]) -> bool {
        let (body, tag) = sealed.split_last_chunk::<TAG_BYTES>().expect("a sealed text ends in its tag");
        plain.copy_from_slice(body);
        self.0.open_in_place_separate_tag(place.nonce(), Aad::empty(), Tag::from(*tag), plain, 0..).is_ok()
    }

    /// XORs the place's keystream into `bytes`: GCM's counter mode, with the tag thrown away.
    pub fn mask(&self, place: Place, bytes: &mut [u8]) {
        let _ = self.encrypt(place, bytes);
    }
}
