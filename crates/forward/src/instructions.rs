//! The choice of machine code at run time, so that one program suits every x86-64 processor.
#![allow(unsafe_code)]

/// The instructions that a [`Forwarder`](crate::Forwarder) uses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Instructions {
    pub(crate) avx2: Option<Avx2>,
}

impl Instructions {
    /// Those that every processor has.
    pub const PORTABLE: Self = Self { avx2: None };

    /// The fastest that this processor has.
    pub fn detect() -> Self {
        #[cfg(target_arch = "x86_64")]
        if is_x86_feature_detected!("avx2")
            && is_x86_feature_detected!("bmi1")
            && is_x86_feature_detected!("bmi2")
            && is_x86_feature_detected!("movbe")
        {
            return Self { avx2: Some(Avx2(())) };
        }
        Self::PORTABLE
    }

    /// Calls `stage` in a function of its own, which is compiled once for each choice. Only code that is
    /// inlined into it gains. As an argument, `state` is known not to overlap with any packet.
    #[inline(always)]
    pub(crate) fn run<S, R>(self, state: S, stage: impl FnOnce(S) -> R) -> R {
        match self.avx2 {
            Some(avx2) => avx2.run(state, stage),
            None => portably(state, stage),
        }
    }
}

/// Proof that the processor has AVX2, and the instructions that came with it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Avx2(());

impl Avx2 {
    #[inline(always)]
    pub(crate) fn run<S, R>(self, state: S, stage: impl FnOnce(S) -> R) -> R {
        // SAFETY: `self` exists only if the features have been detected.
        unsafe { with_avx2(state, stage) }
    }
}

#[cfg_attr(target_arch = "x86_64", target_feature(enable = "avx2,bmi1,bmi2,movbe"))]
#[inline(never)]
unsafe fn with_avx2<S, R>(state: S, stage: impl FnOnce(S) -> R) -> R {
    stage(state)
}

#[inline(never)]
fn portably<S, R>(state: S, stage: impl FnOnce(S) -> R) -> R {
    stage(state)
}
