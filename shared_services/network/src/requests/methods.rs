//! The request protocols, and the limits on their sizes.

use libp2p::StreamProtocol;

use crate::identity::Role;

/// The limit on any request, and on any response without blocks. The largest is 128 roots.
pub(super) const MAX_SMALL_MESSAGE_BYTES: usize = 8 << 10;
/// The limit on a response with blocks. This node ends its own once they pass half of it.
pub(super) const MAX_BLOCKS_RESPONSE_BYTES: usize = 64 << 20;

/// One of Ethereum's request protocols.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Method {
    Status,
    Goodbye,
    Ping,
    Metadata,
    BlocksByRange,
    BlocksByRoot,
}

impl Method {
    /// The method that has this protocol id, if `role` serves it.
    pub(crate) fn from_protocol(protocol: &StreamProtocol, role: Role) -> Option<Self> {
        Self::served_by(role)
            .iter()
            .copied()
            .find(|method| method.protocol() == *protocol)
    }

    /// A gateway has no chain, so it serves neither a status nor blocks.
    pub(crate) fn served_by(role: Role) -> &'static [Self] {
        match role {
            Role::BeaconNode => &[
                Self::Status,
                Self::Goodbye,
                Self::Ping,
                Self::Metadata,
                Self::BlocksByRange,
                Self::BlocksByRoot,
            ],
            Role::Gateway => &[Self::Goodbye, Self::Ping, Self::Metadata],
        }
    }

    pub(crate) fn protocol(self) -> StreamProtocol {
        StreamProtocol::new(match self {
            Self::Status => "/eth2/beacon_chain/req/status/2/ssz_snappy",
            Self::Goodbye => "/eth2/beacon_chain/req/goodbye/1/ssz_snappy",
            Self::Ping => "/eth2/beacon_chain/req/ping/1/ssz_snappy",
            Self::Metadata => "/eth2/beacon_chain/req/metadata/3/ssz_snappy",
            Self::BlocksByRange => "/eth2/beacon_chain/req/beacon_blocks_by_range/2/ssz_snappy",
            Self::BlocksByRoot => "/eth2/beacon_chain/req/beacon_blocks_by_root/2/ssz_snappy",
        })
    }
}
