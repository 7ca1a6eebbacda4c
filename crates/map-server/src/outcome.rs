//! What can become of a datagram.

use strum::{EnumCount, IntoStaticStr, VariantArray};

/// In snake case, the `outcome` label of `locus_map_server_messages_total`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumCount, IntoStaticStr, VariantArray)]
#[strum(serialize_all = "snake_case")]
pub enum Outcome {
    /// A request was answered with a mapping.
    Answered,
    /// A request was answered negatively.
    Negative,
    /// A request went on to an ETR.
    Forwarded,
    /// A request was left unanswered, because its site may have yet to reach a server that has restarted.
    Deferred,
    /// A request was over the limit on replies.
    RateLimited,
    /// A registration was accepted, in whole or in part.
    Registered,
    /// A subscription began, was renewed or ended.
    Subscribed,
    /// A subscriber acknowledged a Map-Notify.
    Acknowledged,
    /// An ETR answered the server's probe.
    ProbeAnswered,
    /// No site may register those prefixes, or the sender may not subscribe.
    Refused,
    /// The MAC is wrong.
    Unauthenticated,
    /// The nonce has not risen.
    Replayed,
    /// A registration has an older version than the server holds.
    Outdated,
    /// The message cannot be read.
    Malformed,
    /// The message is not for a Map-Server, or asks for nothing.
    Ignored,
}
