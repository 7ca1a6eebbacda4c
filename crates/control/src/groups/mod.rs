//! Multicast membership: who listens in the sites, what the Map-Servers are told of that, and which
//! groups of the underlay the router listens to itself.

mod delivery;
mod receivers;
mod registration;

pub(crate) use self::delivery::Delivery;
pub use self::receivers::ReceiverStatus;
pub(crate) use self::receivers::Receivers;
pub(crate) use self::registration::GroupRegistration;
