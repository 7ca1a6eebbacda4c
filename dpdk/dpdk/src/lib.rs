//! Safe owners for DPDK's environment, ports, queues and buffers.
//!
//! Everything borrows the [`Eal`], so nothing outlives the memory behind it. A queue is used through
//! `&mut`, which is DPDK's rule that one thread at a time polls it.

#![allow(unsafe_code)]

mod af_packet;
mod clock;
mod eal;
mod error;
mod mbuf;
mod mempool;
mod plan;
mod port;
mod queue;

pub use af_packet::AfPacket;
pub use clock::cycles;
pub use eal::{Eal, ThreadRegistration, version};
pub use error::Error;
pub use mbuf::Mbuf;
pub use mempool::{Mempool, PoolSize};
pub use plan::{RING_SIZE, Settings};
pub use port::{Device, Losses, Port, Queues};
pub use queue::{RxQueue, TxQueue};
