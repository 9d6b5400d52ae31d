//! The one place that chooses an instruction set.

use std::sync::OnceLock;

use super::{Multiplier, Task, Vector};
use crate::{Error, self_check};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    #[cfg(target_arch = "x86_64")]
    Avx512Gfni,
    #[cfg(target_arch = "x86_64")]
    Avx2Gfni,
    #[cfg(target_arch = "x86_64")]
    Avx512,
    #[cfg(target_arch = "x86_64")]
    Avx2,
    #[cfg(target_arch = "x86_64")]
    Ssse3,
    #[cfg(target_arch = "aarch64")]
    Neon,
    Scalar,
    #[cfg(test)]
    Avx512GfniModel,
    #[cfg(test)]
    Avx512Model,
}

/// An instruction set that this CPU has. Only `available` makes one, so holding it is the proof.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Level {
    kind: Kind,
    name: &'static str,
}

impl Level {
    /// The levels of this CPU, best first.
    pub fn available() -> Vec<Self> {
        #[cfg(target_arch = "x86_64")]
        let vector_levels = {
            let (avx2, gfni) = (is_x86_feature_detected!("avx2"), is_x86_feature_detected!("gfni"));
            let avx512 = avx2 && is_x86_feature_detected!("avx512f") && is_x86_feature_detected!("avx512bw");
            [
                (Kind::Avx512Gfni, "avx512-gfni", avx512 && gfni),
                (Kind::Avx2Gfni, "avx2-gfni", avx2 && gfni),
                (Kind::Avx512, "avx512", avx512),
                (Kind::Avx2, "avx2", avx2),
                (Kind::Ssse3, "ssse3", is_x86_feature_detected!("ssse3")),
            ]
        };
        #[cfg(target_arch = "aarch64")]
        let vector_levels = [(Kind::Neon, "neon", std::arch::is_aarch64_feature_detected!("neon"))];
        #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
        let vector_levels = [];
        let all = vector_levels.into_iter().chain([(Kind::Scalar, "scalar", true)]);
        all.filter_map(|(kind, name, present)| present.then_some(Self { kind, name })).collect()
    }

    /// Software models of the levels that many machines lack.
    #[cfg(test)]
    pub(crate) fn models() -> [Self; 2] {
        [Kind::Avx512GfniModel, Kind::Avx512Model].map(|kind| Self { kind, name: "model" })
    }

    /// The level that `TALLYSTICK_SIMD` names, or else the best, once it has passed its self-check.
    pub fn chosen() -> Result<Self, Error> {
        static CHOICE: OnceLock<Result<Level, Error>> = OnceLock::new();
        let asked = || std::env::var_os("TALLYSTICK_SIMD").unwrap_or_default();
        CHOICE.get_or_init(|| Self::choose(asked().to_string_lossy().trim())).clone()
    }

    /// The chosen level. If there is none, the answers must still be right: reporting that is up to the caller.
    pub(crate) fn current() -> Self {
        Self::chosen().unwrap_or(Self { kind: Kind::Scalar, name: "scalar" })
    }

    fn choose(asked: &str) -> Result<Self, Error> {
        let levels = Self::available();
        if asked.is_empty() {
            // An emulator may offer instructions that it gets wrong.
            return levels.into_iter().find(|&level| self_check::passes(level)).ok_or(Error::FaultyLevel("scalar"));
        }
        let Some(&level) = levels.iter().find(|level| level.name.eq_ignore_ascii_case(asked)) else {
            let available = levels.iter().map(|level| level.name).collect();
            return Err(Error::UnavailableLevel { asked: asked.into(), available });
        };
        if self_check::passes(level) { Ok(level) } else { Err(Error::FaultyLevel(level.name)) }
    }

    pub fn name(self) -> &'static str {
        self.name
    }

    pub(super) fn run(self, task: impl Task) {
        match self.kind {
            #[cfg(target_arch = "x86_64")]
            // SAFETY: `available` found these instructions.
            Kind::Avx512Gfni => unsafe { super::avx512::run_gfni(task) },
            #[cfg(target_arch = "x86_64")]
            // SAFETY: as above.
            Kind::Avx2Gfni => unsafe { super::avx2::run_gfni(task) },
            #[cfg(target_arch = "x86_64")]
            // SAFETY: as above.
            Kind::Avx512 => unsafe { super::avx512::run(task) },
            #[cfg(target_arch = "x86_64")]
            // SAFETY: as above.
            Kind::Avx2 => unsafe { super::avx2::run(task) },
            #[cfg(target_arch = "x86_64")]
            // SAFETY: as above.
            Kind::Ssse3 => unsafe { super::ssse3::run(task) },
            #[cfg(target_arch = "aarch64")]
            // SAFETY: `available` found these instructions.
            Kind::Neon => unsafe { super::neon::run(task) },
            Kind::Scalar => super::scalar::run(task),
            #[cfg(test)]
            Kind::Avx512GfniModel => super::model::run_gfni(task),
            #[cfg(test)]
            Kind::Avx512Model => super::model::run(task),
        }
    }

    pub(crate) fn vector_bytes(self) -> usize {
        self.layout().vector_bytes
    }

    /// Constants of GF(2^8), end to end, in the form that this level multiplies by.
    pub(super) fn constants(self, bytes: &[u8]) -> Vec<u64> {
        fn pick<const WORDS: usize>(all: &[u64], bytes: &[u8]) -> Vec<u64> {
            let all = &all.as_chunks::<WORDS>().0[..256];
            bytes.iter().map(|&c| all[usize::from(c)]).collect::<Vec<_>>().into_flattened()
        }
        let all = self.layout().constants;
        if all.len() == 256 { pick::<1>(all, bytes) } else { pick::<4>(all, bytes) }
    }

    fn layout(self) -> Layout {
        let mut layout = Layout::default();
        self.run(&mut layout);
        layout
    }
}

#[derive(Default)]
struct Layout {
    vector_bytes: usize,
    constants: &'static [u64],
}

impl Task for &mut Layout {
    #[inline(always)]
    unsafe fn run<M: Multiplier>(self) {
        *self = Layout { vector_bytes: M::Vector::BYTES, constants: M::constants() };
    }
}
