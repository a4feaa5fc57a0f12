//! Encrypts and multiplexes TCP, and puts QUIC beside it.

use std::time::Duration;

use anyhow::Result;
use libp2p::core::muxing::StreamMuxerBox;
use libp2p::core::transport::Boxed;
use libp2p::core::upgrade::{SelectUpgrade, Version};
use libp2p::identity::Keypair;
use libp2p::{PeerId, Transport, noise, yamux};

use super::quic::BoundQuic;
use super::tcp::BoundTcp;

pub(crate) const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// Mplex has no flow control. It stops reading a connection once one stream has this many unread
/// frames, of up to 1 MiB each.
const MAX_UNREAD_MPLEX_FRAMES: usize = 8;
const MAX_MPLEX_STREAMS: usize = 64;

/// A transport whose connections are authenticated and have streams.
pub(crate) type MuxedTransport = Boxed<(PeerId, StreamMuxerBox)>;

pub(crate) fn build_transport(
    tcp: BoundTcp,
    quic: Option<BoundQuic>,
    keypair: &Keypair,
) -> Result<MuxedTransport> {
    let mut mplex = libp2p_mplex::Config::new();
    mplex.set_max_buffer_size(MAX_UNREAD_MPLEX_FRAMES);
    mplex.set_max_num_streams(MAX_MPLEX_STREAMS);
    let tcp = tcp
        .upgrade(Version::V1Lazy)
        .authenticate(noise::Config::new(keypair)?)
        // The specification requires mplex, and that yamux comes first.
        .multiplex(SelectUpgrade::new(yamux::Config::default(), mplex))
        .timeout(HANDSHAKE_TIMEOUT)
        .boxed();
    let Some(quic) = quic else {
        return Ok(tcp);
    };
    let quic = quic.map(|(peer, connection), _| (peer, StreamMuxerBox::new(connection)));
    let both = tcp.or_transport(quic).map(|either, _| either.into_inner());
    Ok(both.boxed())
}
