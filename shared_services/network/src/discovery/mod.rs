//! Finding beacon nodes, from boot nodes and by discv5, as in [Ethereum's discovery
//! domain][phase0].
//!
//! A gateway only queries. Its ENR has a throwaway key and no TCP port, so nobody can discover it.
//! It dials only Wonderboom's nodes, since other clients ban a peer that has no chain.
//!
//! [phase0]: https://github.com/ethereum/consensus-specs/blob/master/specs/phase0/p2p-interface.md

mod boot_dialler;
mod boot_nodes;
mod local_enr;
mod search;

pub(crate) use boot_dialler::BootDialler;
pub use boot_nodes::{BootEntry, BootNode};
pub(crate) use search::Discovery;
pub use search::DiscoveryOptions;
#[cfg(test)]
pub(crate) use search::dial_target;
