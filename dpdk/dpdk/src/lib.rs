//! Safe owners for DPDK's environment, ports, queues and buffers.
//!
//! Everything borrows the [`Eal`], so nothing outlives the memory behind it. A queue is used through
//! `&mut`, which is DPDK's rule that one thread at a time polls it.

#![allow(unsafe_code)]

mod af_packet;
mod clock;
mod device;
mod eal;
mod error;
mod events;
mod log;
mod mbuf;
mod mempool;
mod plan;
mod port;
mod queue;
mod report;

pub use af_packet::AfPacket;
pub use clock::cycles;
pub use device::{Device, Queues};
pub use eal::{Eal, ThreadRegistration, driver_folder, version};
pub use error::Error;
pub use events::{Fault, removals};
pub use log::log_to_tracing;
pub use mbuf::Mbuf;
pub use mempool::{Mempool, PoolSize};
pub use plan::{RING_SIZE, Settings};
pub use port::Port;
pub use queue::{RxQueue, TxQueue};
pub use report::{Losses, Report};
