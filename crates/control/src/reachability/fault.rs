//! Why a locator is down, and what the operator can do about it.

use strum::IntoStaticStr;

/// In snake case, the `cause` that `locus show locators` gives.
#[derive(Clone, Copy, Debug, PartialEq, Eq, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
#[allow(missing_docs)]
pub enum Fault {
    NoAnswer,
    NoRoute,
    NotAuthoritative,
    Unreadable,
    WrongNonce,
    NoEcho,
}

impl Fault {
    /// What has happened.
    pub fn meaning(self) -> &'static str {
        match self {
            Self::NoAnswer => "probes get no answer",
            Self::NoRoute => "probes cannot be sent, since no route leads there",
            Self::NotAuthoritative => "its answers are refused, since they lack the A bit",
            Self::Unreadable => "its answers are refused, since they cannot be read",
            Self::WrongNonce => {
                "its answers are refused, since they are late or have another nonce"
            }
            Self::NoEcho => "it sends, but echoes no nonce",
        }
    }

    /// The setting that helps if the locator does deliver packets.
    pub fn remedy(self) -> &'static str {
        match self {
            Self::NoRoute => "add one under `routes`, or check the link",
            Self::NotAuthoritative => "set `reachability.require_authoritative: false`",
            Self::NoAnswer => "if it never answers probes, set `reachability.probing: false`",
            Self::Unreadable | Self::WrongNonce => "set `reachability.probing: false`",
            Self::NoEcho => "if data does reach it, set `reachability.echo_nonce: false`",
        }
    }
}
