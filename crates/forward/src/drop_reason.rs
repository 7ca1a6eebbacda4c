//! Every place where a received packet can end without being sent or consumed.

use locus_wire::ip::Malformed;
use strum::{EnumCount, EnumMessage, EnumString, IntoStaticStr, VariantArray};

/// Why a packet was dropped. In snake case, the `reason` label of `locus_drops_total`.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    EnumCount,
    EnumMessage,
    EnumString,
    IntoStaticStr,
    VariantArray,
)]
#[strum(serialize_all = "snake_case")]
pub enum DropReason {
    /// The frame is too short for its Ethernet header.
    RuntFrame,
    /// The frame did not fit in one buffer.
    OversizeFrame,
    /// No interface has the frame's VLAN.
    UnknownVlan,
    /// The frame is for another station, or for a group that the router is not in.
    OtherStation,
    /// The frame carries neither IP nor ARP.
    UnknownEtherType,
    /// An IP header has a wrong version or length.
    MalformedIp,
    /// An IPv4 header has a wrong checksum.
    BadChecksum,
    /// IPv6 extension headers overrun the packet, or are more than eight.
    BadExtensionHeaders,
    /// The source is unspecified, loopback, link-local, multicast or broadcast.
    MartianSource,
    /// The destination is unspecified, loopback, link-local or broadcast.
    MartianDestination,
    /// The TTL ran out.
    TtlExpired,
    /// There is no route, or its link is down.
    NoRoute,
    /// The ITR's database does not hold the source, or multicast came from another link than its source.
    ForeignSource,
    /// The ETR's database does not hold the inner destination.
    ForeignDestination,
    /// A packet for the site came from the core without a tunnel, and `native.inbound` is off.
    NativeInbound,
    /// The Map-Cache has no entry for the destination, and none came within 3 seconds.
    MapCacheMiss,
    /// Too many packets are waiting for mappings, or too many mappings are being asked for.
    MissOverflow,
    /// The destination's mapping is negative.
    NegativeMapping,
    /// None of the mapping's locators can be used.
    NoLocator,
    /// The packet exceeds the MTU and may not be fragmented.
    TooBig,
    /// The UDP length, the LISP header and the inner packet do not add up.
    MalformedLisp,
    /// The KK bits are not zero.
    Encrypted,
    /// The tunnel met congestion, and the inner packet is not ECN-capable.
    Congestion,
    /// The destination version is newer than the database's.
    VersionNewer,
    /// The V bit is set, and the destination version is Null.
    VersionNull,
    /// The V bit is set, and the database's mapping has no version.
    VersionUnexpected,
    /// The destination version is old, and the previous mapping's TTL has run out.
    VersionExpired,
    /// The destination version is old, and the ITR has not heeded 10 SMRs.
    VersionUnheeded,
    /// The source version is older than the Map-Cache's.
    SourceVersionOlder,
    /// The PETR does not serve the inner source, or not from that RLOC.
    SourceNotServed,
    /// The outer source may not come before this router on the mapping's paths.
    WrongPreviousHop,
    /// The packet has, or would get, more LISP headers than are allowed.
    TooManyHeaders,
    /// The service that it must visit is down.
    ServiceDown,
    /// Nobody is to get a copy of the multicast packet from this router.
    NoReceivers,
    /// An IGMP or MLD message is invalid, or there is no room for what it asks.
    BadMembershipMessage,
    /// The buffer has no room for the outer headers.
    NoHeadroom,
    /// No buffer was free for a fragment or a copy.
    NoBuffer,
    /// The transmit queue was full.
    TxFull,
    /// One address sent the control thread more than its share.
    Throttled,
    /// The queue to the control thread was full.
    ControlBusy,
    /// The next hop did not answer ARP or Neighbor Discovery.
    NeighborUnresolved,
    /// Too many packets are waiting for next hops, or too many next hops are unknown.
    NeighborOverflow,
    /// An ARP or Neighbor Discovery message is invalid.
    BadNeighborMessage,
    /// An ICMP message to the router is short or has a wrong checksum.
    BadIcmp,
    /// An ICMP Too Big does not fit any packet that the router could have sent.
    ImplausibleTooBig,
    /// The packet is for the router, but for nothing that runs on it.
    NoService,
    /// The packet is for the kernel, and over `host.rate`.
    HostLimit,
    /// A control message is malformed, has a wrong checksum, or is of a kind that is not for a router.
    BadControlMessage,
    /// A Map-Reply or Map-Notify answers nothing that is outstanding.
    UnsolicitedAnswer,
    /// A Map-Reply has no record that covers what was asked for, or a probe's is not authoritative.
    IrrelevantAnswer,
    /// A Map-Notify fails authentication, or a subscription is answered without any.
    Unauthenticated,
    /// A Map-Request or SMR is about a prefix that the router does not hold.
    UnknownEid,
    /// A Map-Request is over the limit on replies.
    ReplyLimit,
    /// Fragments overlap, contradict each other or are too many.
    BadFragment,
    /// The rest of the datagram did not come in time.
    ReassemblyTimeout,
    /// Newer fragments needed the room.
    ReassemblyOverflow,
}

impl DropReason {
    /// Whether the frame is still at hand when it is dropped for this.
    pub fn can_be_captured(self) -> bool {
        !matches!(
            self,
            Self::NoBuffer
                | Self::TxFull
                | Self::BadFragment
                | Self::ReassemblyTimeout
                | Self::ReassemblyOverflow
        )
    }
}

impl From<Malformed> for DropReason {
    #[inline(always)]
    fn from(error: Malformed) -> Self {
        match error {
            Malformed::Header => Self::MalformedIp,
            Malformed::Extensions => Self::BadExtensionHeaders,
        }
    }
}
