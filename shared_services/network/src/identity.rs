//! A process's role in the network, and its transport key.

use anyhow::Result;
use libp2p::PeerId;
use libp2p::identity::{self, ed25519, secp256k1};
use types::{
    GatewayKey, GatewayRecord, GatewaySignature, Root, SignatureBytes, SignedGatewayRecord,
};
use zeroize::Zeroizing;

/// The kind of process, which decides the topics that it follows and the protocols that it serves.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// Follows every topic and serves blocks, but does not speak the tree protocol.
    BeaconNode,
    /// Speaks the tree protocol, and follows only the tree's topics.
    Gateway,
}

/// A process's secret transport key.
///
/// A gateway uses the 32 bytes as an ed25519 key, and a beacon node as a secp256k1 key.
#[derive(Clone)]
pub struct Identity(ed25519::Keypair);

impl Identity {
    /// The identity that has this secret.
    pub fn from_secret(secret: &[u8; 32]) -> Result<Self> {
        Ok(Self(
            ed25519::SecretKey::try_from_bytes(Zeroizing::new(*secret))?.into(),
        ))
    }

    /// The ed25519 public key, which goes in a gateway's record.
    pub fn key(&self) -> GatewayKey {
        self.0.public().to_bytes().into()
    }

    /// The peer id of a gateway that has this identity. A beacon node's is different.
    pub fn peer_id(&self) -> PeerId {
        identity::PublicKey::from(self.0.public()).to_peer_id()
    }

    /// Adds the gateway's signature to a record that its validators have signed.
    pub fn endorse(
        &self,
        message: GatewayRecord,
        signature: SignatureBytes,
        domain: Root,
    ) -> SignedGatewayRecord {
        SignedGatewayRecord {
            gateway_signature: self.sign(message.compute_record_root(domain).as_slice()),
            message,
            signature,
        }
    }

    pub(crate) fn secret(&self) -> Zeroizing<Vec<u8>> {
        Zeroizing::new(self.0.secret().as_ref().into())
    }

    /// The libp2p key. A beacon node's is secp256k1, because Ethereum's discovery requires that.
    pub(crate) fn keypair(&self, role: Role) -> Result<identity::Keypair> {
        Ok(match role {
            Role::BeaconNode => {
                secp256k1::Keypair::from(secp256k1::SecretKey::try_from_bytes(self.secret())?)
                    .into()
            }
            Role::Gateway => self.0.clone().into(),
        })
    }

    pub(crate) fn sign(&self, message: &[u8]) -> GatewaySignature {
        GatewaySignature::from_slice(&self.0.sign(message))
    }
}
