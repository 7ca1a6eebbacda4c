//! The first loop for frames from a site: the packets that the ITR has no doubt about.

use locus_tables::Address;
use locus_wire::{InstanceId, udp};

use super::recognise::{Run, plain};
use super::{Lane, Waiting};
use crate::Buffer;
use crate::headers::Leaving;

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
                let origin = self.database.lookup(instance, packet.source())?.value.source();
                let (ttl, traffic_class) = (packet.ttl() - 1, packet.traffic_class());
                let waiting = Waiting {
                    flow: self.hasher.hash_plain(packet),
                    leaving: Leaving {
                        at: AT as u16,
                        len: packet.bytes().len() as u16,
                        ttl,
                        traffic_class,
                    },
                    origin,
                    outer_ttl: ttl,

                    index: index as u8,
                };
                self.departing.push(instance, packet.destination(), waiting);
                Some(())
            },
        )
    }
}
