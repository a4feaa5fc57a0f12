//! A process's transport key.

use anyhow::Result;
use libp2p::PeerId;
use libp2p::identity::{self, ed25519, secp256k1};
use types::{
    GatewayKey, GatewayRecord, GatewaySignature, Root, SignatureBytes, SignedGatewayRecord,
};
use zeroize::Zeroizing;

use crate::Role;

#[derive(Clone)]
pub struct Identity(ed25519::Keypair);

impl Identity {
    pub fn from_secret(secret: &[u8; 32]) -> Result<Self> {
        Ok(Self(
            ed25519::SecretKey::try_from_bytes(Zeroizing::new(*secret))?.into(),
        ))
    }

    pub fn key(&self) -> GatewayKey {
        self.0.public().to_bytes().into()
    }

    /// As a gateway.
    pub fn peer_id(&self) -> PeerId {
        identity::PublicKey::from(self.0.public()).to_peer_id()
    }

    /// Adds the gateway's consent to a record that its validators have signed.
    pub fn endorse(
        &self,
        message: GatewayRecord,
        signature: SignatureBytes,
        domain: Root,
    ) -> SignedGatewayRecord {
        SignedGatewayRecord {
            gateway_signature: self.sign(message.signing_root(domain).as_slice()),
            message,
            signature,
        }
    }

    pub(crate) fn secret(&self) -> Zeroizing<Vec<u8>> {
        Zeroizing::new(self.0.secret().as_ref().into())
    }

    /// A beacon node has the secp256k1 key that Ethereum's discovery needs.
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

/// The peer that holds `key`, if it signed `message`.
pub(crate) fn signer(
    key: &GatewayKey,
    message: &[u8],
    signature: &GatewaySignature,
) -> Option<PeerId> {
    let key = ed25519::PublicKey::try_from_bytes(key.as_slice()).ok()?;
    key.verify(message, signature.as_slice())
        .then(|| identity::PublicKey::from(key).to_peer_id())
}
