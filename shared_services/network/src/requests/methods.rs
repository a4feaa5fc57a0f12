//! The request protocols, and the limits on their sizes.

use libp2p::StreamProtocol;

use crate::identity::Role;

/// The limit on most requests, and on any response without blocks. The largest is 128 roots.
pub(super) const MAX_SMALL_MESSAGE_BYTES: usize = 8 << 10;
/// The limit on a request for data columns by root: 128 columns of 128 blocks, badly compressed.
const MAX_COLUMNS_BY_ROOT_BYTES: usize = 160 << 10;
/// The limit on a response with blocks. This node ends its own once they pass half of it.
pub(super) const MAX_BLOCKS_RESPONSE_BYTES: usize = 64 << 20;
/// How many requests of one protocol a peer may have open at another.
pub(crate) const MAX_CONCURRENT_REQUESTS: usize = 2;

/// One of Ethereum's request protocols.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Method {
    Status,
    Goodbye,
    Ping,
    Metadata,
    BlocksByRange,
    BlocksByRoot,
    BlocksByHead,
    BlobsByRange,
    BlobsByRoot,
    ColumnsByRange,
    ColumnsByRoot,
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
                Self::BlocksByHead,
                Self::BlobsByRange,
                Self::BlobsByRoot,
                Self::ColumnsByRange,
                Self::ColumnsByRoot,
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
            Self::BlocksByHead => "/eth2/beacon_chain/req/beacon_blocks_by_head/1/ssz_snappy",
            Self::BlobsByRange => "/eth2/beacon_chain/req/blob_sidecars_by_range/1/ssz_snappy",
            Self::BlobsByRoot => "/eth2/beacon_chain/req/blob_sidecars_by_root/1/ssz_snappy",
            Self::ColumnsByRange => {
                "/eth2/beacon_chain/req/data_column_sidecars_by_range/1/ssz_snappy"
            }
            Self::ColumnsByRoot => {
                "/eth2/beacon_chain/req/data_column_sidecars_by_root/1/ssz_snappy"
            }
        })
    }

    /// The limit on a request, both before and after decompression.
    pub(super) fn max_request_bytes(self) -> usize {
        match self {
            Self::BlobsByRoot | Self::ColumnsByRoot => MAX_COLUMNS_BY_ROOT_BYTES,
            _ => MAX_SMALL_MESSAGE_BYTES,
        }
    }
}
