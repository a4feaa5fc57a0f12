//! Failover among beacon nodes: the first that works is used until it fails.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use reqwest::{RequestBuilder, Response, Url};
use types::Root;

use super::http::{Server, data, send};
use crate::{Error, Genesis};

#[derive(Debug)]
pub(crate) struct Failover {
    /// Each node, with whether it has been found to be on the right network.
    servers: Vec<(Server, AtomicBool)>,
    preferred: AtomicUsize,
    /// The genesis time and validators root that a node must have, once they are given.
    pub(crate) network: OnceLock<(u64, Root)>,
}

impl Failover {
    pub(crate) fn new(urls: &[Url], timeout: Duration) -> Result<Self, Error> {
        let servers = urls
            .iter()
            .map(|url| Ok((Server::new(url, timeout)?, AtomicBool::new(false))));
        Ok(Self {
            servers: servers.collect::<Result<_, Error>>()?,
            preferred: AtomicUsize::new(0),
            network: OnceLock::new(),
        })
    }

    pub(crate) async fn send(
        &self,
        request: impl Fn(&Server) -> RequestBuilder,
    ) -> Result<Response, Error> {
        let mut first_error = None;
        let rotation = self
            .servers
            .iter()
            .enumerate()
            .cycle()
            .skip(self.preferred.load(Ordering::Relaxed));
        for (index, (server, checked)) in rotation.take(self.servers.len()) {
            let attempt = async {
                self.check_network(server, checked).await?;
                send(request(server)).await
            };
            match attempt.await {
                Ok(response) => {
                    self.preferred.store(index, Ordering::Relaxed);
                    return Ok(response);
                }
                // The request is at fault, and another node would say the same.
                Err(error @ Error::Refused { code: ..500, .. }) => return Err(error),
                Err(error) => _ = first_error.get_or_insert(error),
            }
        }
        Err(first_error.unwrap_or(Error::NoNode))
    }

    async fn check_network(&self, server: &Server, checked: &AtomicBool) -> Result<(), Error> {
        if let Some(network) = self.network.get()
            && !checked.load(Ordering::Relaxed)
        {
            let theirs: Genesis = data(server.get("/eth/v1/beacon/genesis")).await?;
            if (theirs.genesis_time, theirs.genesis_validators_root) != *network {
                // Leave out the credentials, which come before the `@`.
                return Err(Error::WrongNetwork(
                    server.url.rsplit('@').next().unwrap_or_default().into(),
                ));
            }
            checked.store(true, Ordering::Relaxed);
        }
        Ok(())
    }
}
