//! What is measured, on whom, and set up how.

use clap::{Args, ValueEnum};

use crate::systems::Contender::{self, Floor, Nats, Nchan, Trunkline};

#[derive(Clone, Copy, Debug, ValueEnum)]
pub enum Scenario {
    /// Memory per connection, idle and after it has carried 64 KiB
    Memory,
    /// The same over TLS, and on the other protocols
    OtherMemory,
    /// Messages to one client each, saturated
    Unicast,
    /// Latency at 10,000 messages a second
    Latency,
    /// Messages to all clients, saturated
    Broadcast,
    Login,
    /// Messages that are stored, delivered and confirmed
    Stored,
    /// Messages from clients to a service
    Inbound,
    /// Unary sends, messages between clients, and MatsSocket's round trip
    OtherTraffic,
    /// CPU with nothing but pings
    Idle,
    /// Ten times the body, the targets, the mailbox and the presence list
    Growth,
    /// From 1 to 8 nodes, and from 1 to 4 routers
    Topology,
    /// 100,000 connections, and the death of a node
    Scale,
}

#[derive(Args)]
pub struct Load {
    /// Connections under load
    #[arg(long, default_value_t = 5000, value_parser = clap::value_parser!(u32).range(512..))]
    connections: u32,
    /// Connections when memory, logins and idleness are measured
    #[arg(long, default_value_t = 15_000, value_parser = clap::value_parser!(u32).range(512..))]
    idle_connections: u32,
    /// Connections at scale
    #[arg(long, default_value_t = 100_000, value_parser = clap::value_parser!(u32).range(5120..))]
    many_connections: u32,
    /// How long each load lasts
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u64).range(1..=3600))]
    pub seconds: u64,
}

pub struct Trial {
    pub name: String,
    pub method: Method,
    pub setup: Setup,
    pub connections: usize,
    pub body_bytes: usize,
    pub contenders: &'static [Contender],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Method {
    Memory,
    Saturated,
    Paced,
    Logins,
    Idle,
    LoginsAndTraffic,
    Sends,
    Mailboxes(u32),
    Listings,
    Scale,
}

#[derive(Clone, Copy, Debug)]
pub struct Setup {
    pub protocol: Protocol,
    pub flow: Flow,
    pub nodes: usize,
    pub routers: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    Channel,
    ChannelTls,
    Cthun,
    Lime,
    Mats,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flow {
    Unicast,
    /// Each message in a call of its own.
    Unary,
    Broadcast,
    /// To all, each named as a target.
    Listed,
    Stored,
    /// From a client to a service.
    Inbound,
    /// From one client to another.
    Peer,
    /// From a client to a service, and back.
    RoundTrip,
}

impl Scenario {
    pub fn trials_of(chosen: &[Self], load: &Load) -> Vec<Trial> {
        let scenarios = if chosen.is_empty() { Self::value_variants() } else { chosen };
        scenarios.iter().flat_map(|scenario| scenario.trials(load)).collect()
    }

    fn trials(self, load: &Load) -> Vec<Trial> {
        const ALL: &[Contender] = &[Trunkline, Nats, Nchan, Floor];
        const WITH_NATS: &[Contender] = &[Trunkline, Nats];
        let [busy, idle, many] = [load.connections, load.idle_connections, load.many_connections]
            .map(|count| count as usize);
        let saturated = |name: &str, flow| Trial::new(name, Method::Saturated, busy).flowing(flow);
        let memory =
            |name: &str, protocol| Trial::new(name, Method::Memory, idle).speaking(protocol);
        let shaped = |(nodes, routers)| {
            Trial::new(
                format!("{nodes} × node, {routers} × router"),
                Method::LoginsAndTraffic,
                busy,
            )
            .shaped(nodes, routers)
        };
        match self {
            Self::Memory => vec![memory("Memory", Protocol::Channel).beside(ALL)],
            Self::OtherMemory => vec![
                memory("Memory, Channel over TLS", Protocol::ChannelTls),
                memory("Memory, Cthun over mutual TLS", Protocol::Cthun),
                memory("Memory, LIME", Protocol::Lime),
                memory("Memory, MatsSocket", Protocol::Mats),
            ],
            Self::Unicast => vec![saturated("Unicast", Flow::Unicast).beside(ALL)],
            Self::Latency => {
                vec![Trial::new("At 10,000 a second", Method::Paced, busy).beside(ALL)]
            }
            Self::Broadcast => vec![saturated("Broadcast", Flow::Broadcast).beside(ALL)],
            Self::Login => vec![Trial::new("Login", Method::Logins, idle).beside(ALL)],
            Self::Stored => vec![saturated("Stored and confirmed", Flow::Stored).beside(WITH_NATS)],
            Self::Inbound => vec![saturated("Client to service", Flow::Inbound).beside(WITH_NATS)],
            Self::OtherTraffic => vec![
                saturated("Unary Send", Flow::Unary),
                saturated("Client to client, Cthun", Flow::Peer).speaking(Protocol::Cthun),
                saturated("Client to client, LIME", Flow::Peer).speaking(Protocol::Lime),
                saturated("MatsSocket round trip", Flow::RoundTrip).speaking(Protocol::Mats),
            ],
            Self::Idle => {
                vec![Trial::new("Idle, a ping each 30 s", Method::Idle, idle).beside(WITH_NATS)]
            }
            Self::Growth => {
                let pair = |trial: &dyn Fn(usize) -> Trial, usual: usize| {
                    [trial(usual), trial(10 * usual)]
                };
                [
                    pair(
                        &|body_bytes| Trial {
                            body_bytes,
                            ..Trial::new(
                                format!("Bodies of {body_bytes} bytes"),
                                Method::Sends,
                                busy,
                            )
                        },
                        BODY_BYTES,
                    ),
                    pair(
                        &|count| {
                            Trial::new(format!("{count} targets"), Method::Sends, count)
                                .flowing(Flow::Listed)
                        },
                        1000,
                    ),
                    pair(
                        &|depth| {
                            Trial::new(
                                format!("Mailboxes {depth} deep"),
                                Method::Mailboxes(depth as u32),
                                5,
                            )
                            .speaking(Protocol::Cthun)
                        },
                        1000,
                    ),
                    pair(
                        &|count| {
                            Trial::new(
                                format!("A presence list of {count}"),
                                Method::Listings,
                                count,
                            )
                        },
                        1000,
                    ),
                ]
                .into_iter()
                .flatten()
                .collect()
            }
            Self::Topology => [(1, 1), (2, 1), (4, 1), (8, 1), (1, 2), (1, 4)].map(shaped).into(),
            // One more node than they need, so that the rest can take the clients of one that dies.
            Self::Scale => [many / 10, many]
                .map(|count| {
                    Trial::new(format!("{count} connections"), Method::Scale, count)
                        .shaped(many.div_ceil(17_000) + 1, 1)
                })
                .into(),
        }
    }
}

impl Trial {
    fn new(name: impl Into<String>, method: Method, connections: usize) -> Self {
        let setup =
            Setup { protocol: Protocol::Channel, flow: Flow::Unicast, nodes: 1, routers: 1 };
        Self {
            name: name.into(),
            method,
            setup,
            connections,
            body_bytes: BODY_BYTES,
            contenders: &[Trunkline],
        }
    }

    fn beside(self, contenders: &'static [Contender]) -> Self {
        Self { contenders, ..self }
    }

    fn flowing(self, flow: Flow) -> Self {
        Self { setup: Setup { flow, ..self.setup }, ..self }
    }

    fn speaking(self, protocol: Protocol) -> Self {
        Self { setup: Setup { protocol, ..self.setup }, ..self }
    }

    fn shaped(self, nodes: usize, routers: usize) -> Self {
        Self { setup: Setup { nodes, routers, ..self.setup }, ..self }
    }
}

const BODY_BYTES: usize = 128;
