//! Finding beacon nodes, from boot nodes and by discv5, as in [Ethereum's discovery
//! domain][phase0].
//!
//! A gateway only queries. Its ENR has a throwaway key and no TCP port, so nobody can discover it.
//!
//! [phase0]: https://github.com/ethereum/consensus-specs/blob/master/specs/phase0/p2p-interface.md

mod boot_nodes;
mod local_enr;
mod search;

pub use boot_nodes::BootNode;
pub(crate) use search::Discovery;
pub use search::DiscoveryOptions;
