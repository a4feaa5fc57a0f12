//! A simulated Internet between network namespaces: it delays, loses, blocks and records packets.
//!
//! Site `n` has the public addresses 10.87.n.1 and 10.87.n.2, on two hosts. They are also 10.88.n.1
//! and 10.88.n.2 on a private network, which is fast and not recorded. A packet for any other address goes nowhere.

use std::collections::HashMap;
use std::fs::File;
use std::io::{Read, Write};
use std::sync::{Arc, Mutex, MutexGuard, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::namespaces::Host;

pub(crate) type Ip = [u8; 4];
/// Whether packets from one address to another are dropped.
pub(crate) type Cut = fn(Ip, Ip) -> bool;
pub(crate) const NODE: u8 = 1;
pub(crate) const GATEWAY: u8 = 2;
/// One way.
const DELAY: Duration = Duration::from_millis(100);

pub(crate) fn public(site: u8, host: u8) -> Ip {
    [10, 87, site, host]
}

pub(crate) fn private(site: u8, host: u8) -> Ip {
    [10, 88, site, host]
}

pub(crate) fn text(ip: Ip) -> String {
    std::net::Ipv4Addr::from(ip).to_string()
}

/// What happens on the public network.
pub(crate) struct Conditions {
    pub(crate) loss: f64,
    pub(crate) is_blocked: Cut,
    /// The bytes sent from one address to another.
    pub(crate) flows: HashMap<(Ip, Ip), usize>,
    /// All packets, end to end, if there is to be a capture.
    pub(crate) capture: Option<Vec<u8>>,
    rng: StdRng,
}

pub(crate) struct Wire {
    hosts: HashMap<(u8, u8), Host>,
    conditions: Arc<Mutex<Conditions>>,
}

impl Wire {
    pub(crate) fn new(sites: u8, loss: f64) -> Self {
        let conditions = Conditions {
            loss,
            is_blocked: |_, _| false,
            flows: HashMap::new(),
            capture: None,
            rng: StdRng::seed_from_u64(1),
        };
        let conditions = Arc::new(Mutex::new(conditions));
        let mut hosts = HashMap::new();
        let mut devices = HashMap::new();
        for (site, number) in (0..sites).flat_map(|site| [(site, NODE), (site, GATEWAY)]) {
            let (host, device) = Host::new(&[
                text(public(site, number)) + "/16",
                text(private(site, number)) + "/16",
            ]);
            hosts.insert((site, number), host);
            devices.insert((site, number), Arc::new(device));
        }
        let (in_flight, arrivals) = mpsc::channel::<(Instant, Arc<File>, Vec<u8>)>();
        thread::spawn(move || {
            for (due, device, packet) in arrivals {
                thread::sleep(due.saturating_duration_since(Instant::now()));
                _ = (&*device).write(&packet);
            }
        });
        for device in devices.values().cloned() {
            let devices = devices.clone();
            let conditions = conditions.clone();
            let in_flight = in_flight.clone();
            thread::spawn(move || {
                let mut buffer = [0; 2048];
                while let Ok(len) = (&*device).read(&mut buffer) {
                    let packet = &buffer[..len];
                    let [from, to] = [12, 16].map(|at| Ip::try_from(&buffer[at..at + 4]).unwrap());
                    match devices.get(&(to[2], to[3])).filter(|_| packet[0] >> 4 == 4) {
                        Some(next) if to == private(to[2], to[3]) => _ = (&**next).write(packet),
                        Some(next)
                            if to == public(to[2], to[3])
                                && conditions.lock().unwrap().carries(from, to, packet) =>
                        {
                            _ = in_flight.send((
                                Instant::now() + DELAY,
                                next.clone(),
                                packet.into(),
                            ))
                        }
                        _ => {}
                    }
                }
            });
        }
        Self { hosts, conditions }
    }

    pub(crate) fn host(&self, site: u8, number: u8) -> &Host {
        &self.hosts[&(site, number)]
    }

    pub(crate) fn conditions(&self) -> MutexGuard<'_, Conditions> {
        self.conditions.lock().unwrap()
    }
}

impl Conditions {
    fn carries(&mut self, from: Ip, to: Ip, packet: &[u8]) -> bool {
        *self.flows.entry((from, to)).or_default() += packet.len();
        self.capture
            .iter_mut()
            .for_each(|capture| capture.extend(packet));
        !(self.is_blocked)(from, to) && !self.rng.random_bool(self.loss)
    }
}
