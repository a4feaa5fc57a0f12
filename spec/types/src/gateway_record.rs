//! The record that tells everyone where a set of validators can be reached.
//!
//! See "gateway records" in `spec/wonderboom/p2p-interface.md`.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use alloy_primitives::FixedBytes;
use serde_utils::quoted_u64;
use ssz_types::VariableList;
use ssz_types::serde_utils::hex_var_list;
use typenum::U16777216;

use crate::{Root, SignatureBytes};

/// A gateway's Ed25519 public key, which is also its identity in the transport.
pub type GatewayKey = FixedBytes<32>;
/// An Ed25519 signature by a [`GatewayKey`].
pub type GatewaySignature = FixedBytes<64>;

containers! {
    /// The key and address of a gateway, and the validators that it serves.
    pub struct GatewayRecord {
        /// For each validator, the record with the highest number counts.
        #[serde(with = "quoted_u64")]
        sequence: u64,
        key: GatewayKey,
        /// An IPv6 address, or an IPv4 address mapped to one.
        ip: FixedBytes<16>,
        #[serde(with = "quoted_port")]
        port: u16,
        /// A portable Roaring bitmap of validator indices.
        #[serde(with = "hex_var_list")]
        validators: VariableList<u8, U16777216>,
    }

    /// A record that its validators and its gateway have both signed.
    pub struct SignedGatewayRecord {
        message: GatewayRecord,
        /// The aggregate signature of the validators.
        signature: SignatureBytes,
        /// The gateway's consent. Without it, any validator could misstate a gateway's address.
        gateway_signature: GatewaySignature,
    }
}

impl GatewayRecord {
    /// A record for a gateway at `address`. `validators` is a portable Roaring bitmap.
    pub fn new(
        sequence: u64,
        key: GatewayKey,
        address: SocketAddr,
        validators: VariableList<u8, U16777216>,
    ) -> Self {
        let ip = match address.ip() {
            IpAddr::V4(ip) => ip.to_ipv6_mapped(),
            IpAddr::V6(ip) => ip,
        };
        Self {
            sequence,
            key,
            ip: ip.octets().into(),
            port: address.port(),
            validators,
        }
    }

    /// Where the gateway listens. A mapped IPv4 address is returned as IPv4.
    pub fn address(&self) -> SocketAddr {
        SocketAddr::new(Ipv6Addr::from(self.ip.0).to_canonical(), self.port)
    }

    /// What the validators and the gateway both sign.
    pub fn compute_record_root(&self, domain: Root) -> Root {
        crate::compute_signing_root(self, domain)
    }
}

/// The JSON form of a port: a string, like every other integer.
mod quoted_port {
    use serde::{Deserializer, Serializer, de};

    pub(super) fn serialize<S: Serializer>(port: &u16, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(port)
    }

    pub(super) fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u16, D::Error> {
        serde_utils::quoted_u64::deserialize::<_, u64>(deserializer)?
            .try_into()
            .map_err(de::Error::custom)
    }
}
