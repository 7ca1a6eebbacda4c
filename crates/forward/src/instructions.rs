//! The choice of machine code at run time, so that one program suits every x86-64 processor.
#![allow(unsafe_code)]

/// The instructions that a [`Forwarder`](crate::Forwarder) uses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Instructions {
    pub(crate) avx2: Option<Avx2>,
    pub(crate) avx512: Option<Avx512>,
}

impl Instructions {
    /// Those that every processor has.
    pub const PORTABLE: Self = Self { avx2: None, avx512: None };

    /// Each choice that this processor has, the fastest last.
    pub fn available() -> Vec<Self> {
        let (avx2, avx512) = (Avx2::detect(), Avx512::detect());
        let mut all = vec![Self::PORTABLE, Self { avx2, avx512: None }, Self { avx2, avx512 }];
        all.dedup();
        all
    }

    /// The fastest that this processor has.
    pub fn detect() -> Self {
        Self::available().pop().unwrap_or(Self::PORTABLE)
    }

    /// Their name, for the log.
    pub fn name(self) -> &'static str {
        match (self.avx512, self.avx2) {
            (Some(_), _) => "avx512",
            (None, Some(_)) => "avx2",
            (None, None) => "portable",
        }
    }

    /// Calls `stage` in a function of its own, which is compiled with AVX2 and without. Only code that
    /// is inlined into it gains. As an argument, `state` is known not to overlap with any packet.
    #[inline(always)]
    pub(crate) fn run<S, R>(self, state: S, stage: impl FnOnce(S) -> R) -> R {
        match self.avx2 {
            Some(avx2) => avx2.run(state, stage),
            None => portably(state, stage),
        }
    }
}

#[inline(never)]
fn portably<S, R>(state: S, stage: impl FnOnce(S) -> R) -> R {
    stage(state)
}

/// Defines a value that exists only if the processor has some features.
macro_rules! proof {
    ($(#[$doc:meta])* $name:ident: $($feature:tt),+) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) struct $name(());

        impl $name {
            fn detect() -> Option<Self> {
                #[cfg(target_arch = "x86_64")]
                if $(is_x86_feature_detected!($feature))&&+ {
                    return Some(Self(()));
                }
                None
            }

            /// Calls `stage` in a function of its own, which may use the features.
            #[inline(always)]
            pub(crate) fn run<S, R>(self, state: S, stage: impl FnOnce(S) -> R) -> R {
                #[cfg_attr(target_arch = "x86_64", target_feature($(enable = $feature),+))]
                #[inline(never)]
                unsafe fn with_features<S, R>(state: S, stage: impl FnOnce(S) -> R) -> R {
                    stage(state)
                }
                // SAFETY: `self` exists only if the features have been detected.
                unsafe { with_features(state, stage) }
            }
        }
    };
}

proof! {
    /// Proof that the processor has AVX2, and the instructions that came with it.
    Avx2: "avx2", "bmi1", "bmi2", "movbe", "popcnt"
}

proof! {
    /// Proof that it has AVX-512. Asking for VBMI2 leaves out the first generations, which lower their
    /// clock for it.
    Avx512: "avx512f", "avx512bw", "avx512dq", "avx512vl", "avx512vbmi2", "bmi1", "bmi2", "movbe", "popcnt"
}
