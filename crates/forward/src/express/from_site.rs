//! The first loop for frames from a site: the packets that the ITR has no doubt about.

use locus_tables::Address;
use locus_wire::{InstanceId, udp};

use super::recognise::{Run, plain};
use super::{Lane, Waiting};
use crate::headers::Leaving;
use crate::{Buffer, Operation};

impl<A: Address> Lane<'_, A> {
    #[inline(never)]
    pub(super) fn itr<const AT: usize>(
        &mut self,
        run: Run<AT>,
        burst: &mut [impl Buffer],
        instance: InstanceId,
    ) -> usize {
        let shortest = A::HEADER_LEN + udp::HEADER_LEN;
        run.each::<A, _>(
            burst,
            shortest,
            |_| true,
            |index, frame| {
                let packet = plain::<A>(&frame.bytes()[AT..], frame.is_ipv4_checksum_verified())?;
                if packet.ttl() <= 1 {
                    return None;
                }
                if let Some(found) = self.sites.lookup(instance, packet.destination())
                    && found.value.claim.is_some()
                {
                    return None;
                }
                let source_version = self.database.lookup(instance, packet.source())?.value.version;
                let (ttl, traffic_class) = (packet.ttl() - 1, packet.traffic_class());
                let waiting = Waiting {
                    flow: self.hasher.hash_plain(packet),
                    leaving: Leaving {
                        at: AT as u16,
                        len: packet.bytes().len() as u16,
                        ttl,
                        traffic_class,
                    },
                    source_version,
                    outer_ttl: ttl,
                    operation: Operation::Encap,
                    index: index as u8,
                };
                self.waiting.push(instance, packet.destination(), waiting);
                Some(())
            },
        )
    }
}
