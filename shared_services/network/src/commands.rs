//! The channel through which everything else reaches the task that owns the swarm.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result};
use futures::AsyncWriteExt;
use gossip_validation::MessageAcceptance;
use libp2p::{Multiaddr, PeerId, StreamProtocol};
use tokio::sync::{mpsc, oneshot};

use crate::gossip::{MessageId, Topic};
use crate::peers::Link;
use crate::transport::{OpenStream, read_to_end};

/// The time allowed for a request and its whole response, in either direction.
pub(crate) const REQUEST_TIMEOUT: Duration = Duration::from_secs(20);

/// Something for the swarm's task to do.
pub(crate) enum Command {
    /// Publishes a message. The outcome goes to the sender if there is one, and else to the log.
    Publish(Topic, Vec<u8>, Option<oneshot::Sender<Result<()>>>),
    ReportValidationResult(MessageId, MessageAcceptance),
    /// Opens a stream. If the peer is not connected, it is dialled at the address, if there is one.
    OpenStream(PeerId, Option<SocketAddr>, OpenStream),
    /// Dials a peer at one address after another, unless it is connected or being dialled.
    Connect(PeerId, Vec<Multiaddr>),
    /// Dials whoever is at an address.
    DialAddress(Multiaddr, AddressDial),
    Disconnect(PeerId),
    ListLinks(oneshot::Sender<Vec<Link>>),
    #[cfg(test)]
    Inspect(Box<dyn FnOnce(&crate::gossip::Gossipsub) + Send>),
}

/// Follows one dial. It is dropped when the dial fails or its connection closes.
pub(crate) struct AddressDial {
    pub(crate) connected: Option<oneshot::Sender<PeerId>>,
    pub(crate) _guard: oneshot::Sender<Infallible>,
}

/// Sends commands to the swarm's task.
#[derive(Clone)]
pub(crate) struct SwarmHandle(mpsc::UnboundedSender<Command>);

impl SwarmHandle {
    /// A handle, and the commands that it and its clones send.
    pub(crate) fn new() -> (Self, mpsc::UnboundedReceiver<Command>) {
        let (sender, receiver) = mpsc::unbounded_channel();
        (Self(sender), receiver)
    }

    /// The swarm's task outlives every caller, so a command is lost only as the runtime shuts down.
    pub(crate) fn send(&self, command: Command) {
        _ = self.0.send(command);
    }

    /// The open connections.
    pub(crate) async fn links(&self) -> Vec<Link> {
        let (reply, links) = oneshot::channel();
        self.send(Command::ListLinks(reply));
        links.await.unwrap_or_default()
    }

    /// Writes a request on a new stream, and reads a response of at most `limit` bytes. The peer is
    /// dialled only if there is an address.
    pub(crate) async fn request(
        &self,
        peer: PeerId,
        address: Option<SocketAddr>,
        protocol: StreamProtocol,
        request: &[u8],
        limit: usize,
    ) -> Result<Vec<u8>> {
        let (reply, stream) = oneshot::channel();
        self.send(Command::OpenStream(
            peer,
            address,
            OpenStream { protocol, reply },
        ));
        let exchange = async {
            let mut stream = stream.await.ok().context("the peer cannot be reached")?;
            stream.write_all(request).await?;
            stream.close().await?;
            Ok(read_to_end(&mut stream, limit).await?)
        };
        tokio::time::timeout(REQUEST_TIMEOUT, exchange)
            .await
            .context("the peer did not answer")?
    }
}
