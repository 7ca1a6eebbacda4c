//! Explicit Congestion Notification in tunnels (RFC 6040).

const MASK: u8 = 0b11;
const NOT_ECT: u8 = 0b00;
const ECT_1: u8 = 0b01;
const ECT_0: u8 = 0b10;
const CE: u8 = 0b11;

/// The traffic class of a packet that leaves a tunnel: the outer DSCP (RFC 9300 section 5.3) with
/// the ECN field of RFC 6040 figure 4. `None` means drop, the only sign of congestion that a
/// sender without ECN understands.
#[inline(always)]
pub fn decapsulate(outer: u8, inner: u8) -> Option<u8> {
    if outer == inner {
        return Some(inner);
    }
    let ecn = match (inner & MASK, outer & MASK) {
        (NOT_ECT, CE) => return None,
        (_, CE) => CE,
        (ECT_0, ECT_1) => ECT_1,
        (inner, _) => inner,
    };
    Some(outer & !MASK | ecn)
}

/// The traffic class of a datagram after one more fragment has joined it. Congestion that any
/// fragment met must not be lost (RFC 3168 section 5.3).
pub fn reassemble(datagram: u8, fragment: u8) -> u8 {
    if fragment & MASK == CE { datagram | CE } else { datagram }
}
