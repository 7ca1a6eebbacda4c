//! Bindings to the parts of the system's libdpdk that Locus uses, generated at build time with
//! checks of every layout. Items that start with `shim` come from `shim.h`.

#![allow(non_camel_case_types, non_snake_case, non_upper_case_globals, clippy::all)]
#![allow(unsafe_op_in_unsafe_fn, unnecessary_transmutes)]

/// A packet buffer. Its fields are at the `SHIM_MBUF_*` offsets.
#[repr(C)]
pub struct rte_mbuf([u8; 0]);

/// A pool of packet buffers.
#[repr(C)]
pub struct rte_mempool([u8; 0]);

include!(concat!(env!("OUT_DIR"), "/bindings.rs"));
