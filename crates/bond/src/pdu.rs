//! LACPDUs and Marker PDUs on the wire (IEEE 802.1AX-2014 sections 6.4.2 and 6.5.3).

use locus_wire::MacAddr;

/// The address that the slow protocols go to.
pub const GROUP: [u8; 6] = [0x01, 0x80, 0xc2, 0, 0, 2];
/// The length of either kind, with its Ethernet header.
pub const FRAME_LEN: usize = 124;

const ETHER_TYPE: [u8; 2] = [0x88, 0x09];
const LACP: u8 = 1;
const MARKER: u8 = 2;

/// Where things are in a frame.
const SUBTYPE: usize = 14;
const FIRST_TLV: usize = 16;
const PARTNER_TLV: usize = 36;
const COLLECTOR_TLV: usize = 56;
/// The lengths that the TLVs state.
const PORT_LEN: u8 = 20;
const COLLECTOR_LEN: u8 = 16;
const MARKER_LEN: u8 = 16;

/// The bits of a port's state.
pub(crate) mod state {
    pub(crate) const ACTIVE: u8 = 0x01;
    pub(crate) const SHORT_TIMEOUT: u8 = 0x02;
    pub(crate) const AGGREGATION: u8 = 0x04;
    pub(crate) const IN_SYNC: u8 = 0x08;
    pub(crate) const COLLECTING: u8 = 0x10;
    pub(crate) const DISTRIBUTING: u8 = 0x20;
    pub(crate) const DEFAULTED: u8 = 0x40;
    pub(crate) const EXPIRED: u8 = 0x80;
}

/// A whole frame of either kind.
pub type Frame = [u8; FRAME_LEN];

/// A frame that says it is of either kind, and is not.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Malformed;

/// Whether a frame is for the bond itself, and not for the router.
#[inline]
pub fn is_slow_protocol(frame: &[u8]) -> bool {
    frame.get(12..SUBTYPE) == Some(&ETHER_TYPE)
}

/// A system, and one of its groups of ports.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Group {
    pub(crate) system_priority: u16,
    pub(crate) system: [u8; 6],
    pub(crate) key: u16,
}

/// One end of a link.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct PortInfo {
    pub(crate) group: Group,
    pub(crate) priority: u16,
    pub(crate) number: u16,
    pub(crate) state: u8,
}

impl PortInfo {
    pub(crate) fn has(self, bit: u8) -> bool {
        self.state & bit != 0
    }

    /// Whether the two are of one port, and agree on these bits of its state.
    pub(crate) fn agrees(self, other: Self, bits: u8) -> bool {
        Self { state: self.state & bits, ..self } == Self { state: other.state & bits, ..other }
    }

    fn parse(tlv: &[u8]) -> Result<Self, Malformed> {
        let word = |at: usize| u16::from_be_bytes([tlv[at], tlv[at + 1]]);
        let system = std::array::from_fn(|at| tlv[4 + at]);
        let group = Group { system_priority: word(2), system, key: word(10) };
        let info = Self { group, priority: word(12), number: word(14), state: tlv[16] };
        (tlv[1] == PORT_LEN).then_some(info).ok_or(Malformed)
    }

    fn emit(self, kind: u8, tlv: &mut [u8]) {
        let Group { system_priority, system, key } = self.group;
        for (at, word) in [(2, system_priority), (10, key), (12, self.priority), (14, self.number)]
        {
            tlv[at..at + 2].copy_from_slice(&word.to_be_bytes());
        }
        tlv[4..10].copy_from_slice(&system);
        (tlv[0], tlv[1], tlv[16]) = (kind, PORT_LEN, self.state);
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Pdu {
    /// What the sender says of itself, and what it knows of the receiver.
    Lacp {
        actor: PortInfo,
        partner: PortInfo,
    },
    /// It asks for these bytes back, so as to know that all before it has arrived.
    Marker([u8; 12]),
    MarkerResponse([u8; 12]),
}

impl Pdu {
    /// Returns `None` for another slow protocol. Versions are not checked, as the standard demands.
    pub(crate) fn parse(frame: &[u8]) -> Result<Option<Self>, Malformed> {
        let subtype = *frame.get(SUBTYPE).ok_or(Malformed)?;
        if subtype != LACP && subtype != MARKER {
            return Ok(None);
        }
        let frame: &Frame = frame.first_chunk().ok_or(Malformed)?;
        let (first, partner) = (&frame[FIRST_TLV..], &frame[PARTNER_TLV..]);
        let request = std::array::from_fn(|at| first[2 + at]);
        Ok(Some(match (subtype, first[0], first[1]) {
            (LACP, ..) => {
                Self::Lacp { actor: PortInfo::parse(first)?, partner: PortInfo::parse(partner)? }
            }
            (_, 1, MARKER_LEN) => Self::Marker(request),
            (_, 2, MARKER_LEN) => Self::MarkerResponse(request),
            _ => return Err(Malformed),
        }))
    }

    pub(crate) fn to_frame(self, source: MacAddr) -> Frame {
        let mut frame = [0; FRAME_LEN];
        let subtype = if let Self::Lacp { .. } = self { LACP } else { MARKER };
        let head = [&GROUP[..], &source.octets(), &ETHER_TYPE, &[subtype, 1]].concat();
        frame[..FIRST_TLV].copy_from_slice(&head);
        match self {
            Self::Lacp { actor, partner } => {
                actor.emit(1, &mut frame[FIRST_TLV..]);
                partner.emit(2, &mut frame[PARTNER_TLV..]);
                frame[COLLECTOR_TLV..][..2].copy_from_slice(&[3, COLLECTOR_LEN]);
            }
            Self::Marker(request) | Self::MarkerResponse(request) => {
                let kind = if let Self::Marker(_) = self { 1 } else { 2 };
                frame[FIRST_TLV..][..2].copy_from_slice(&[kind, MARKER_LEN]);
                frame[FIRST_TLV + 2..][..request.len()].copy_from_slice(&request);
            }
        }
        frame
    }
}
