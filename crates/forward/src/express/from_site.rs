//! The loop for frames from a site: the packets that the ITR has no doubt about.

use locus_tables::Address;
use locus_wire::{InstanceId, lisp};

use super::encapsulate::Waiting;
use super::recognise::Run;
use super::{Lane, Ready, reload};
use crate::Buffer;
use crate::headers::Leaving;

impl<A: Address> Lane<'_, A> {
    #[inline(never)]
    pub(super) fn itr<const AT: usize>(
        &self,
        run: &Run,
        burst: &mut [impl Buffer],
        ready: &mut Ready,
        instance: InstanceId,
    ) {
        self.each(run, burst, ready, |frame, lookup| {
            let bytes = frame.bytes().get(AT..)?;
            let packet = A::plain(bytes, frame.is_ipv4_checksum_verified())?;
            reload();
            if !packet.is_routable()
                || packet.ttl() <= 1
                || lisp::is_data(packet.protocol(), packet.payload())
            {
                return None;
            }
            if let Some(found) = self.sites.lookup(instance, packet.destination())
                && found.value.claim.is_some()
            {
                return None;
            }
            let origin = self.database.lookup(instance, packet.source())?.value.source();
            let (entry, flow) = (lookup.entry()?, self.hasher.hash_plain(packet));
            let (ttl, traffic_class) = (packet.ttl() - 1, packet.traffic_class());
            let leaving = Leaving { at: AT, len: packet.bytes().len(), ttl, traffic_class };
            Waiting { flow, origin, leaving, outer_ttl: ttl }
                .encapsulate::<A>(frame, entry, self.guard)
        });
    }
}
