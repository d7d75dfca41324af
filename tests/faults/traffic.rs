//! Devices and senders that carry on through anything, and write down what they see.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::{SinkExt, StreamExt};
use parking_lot::Mutex;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::time::{interval, sleep, timeout};
use tokio_tungstenite::tungstenite::Message;
use tokio_util::sync::CancellationToken;
use trunkline_client::api::{SendRequest, SendStreamRequest};

use super::ledger::{Audit, Ledger, Posted, Sent};
use crate::rig::{Api, Client, Device, HOUR, Process, only, stored};

#[derive(Clone)]
pub struct Traffic {
    pub ledger: Arc<Mutex<Ledger>>,
    /// Ends the sending. Devices then stay where they are, so mail that needs a reconnect is missed.
    pub quiet: CancellationToken,
    pub seed: u64,
}

impl Traffic {
    /// Audits once all that was promised before `horizon` has arrived, or `patience` has run out.
    pub async fn settle(
        &self,
        consumers: &[&Process],
        horizon: Instant,
        patience: Duration,
    ) -> Audit {
        let give_up_at = Instant::now() + patience;
        loop {
            // Whole lines only, and read before the ledger, so that it has every message they name.
            let whole_lines =
                |log: String| log[..log.rfind('\n').map_or(0, |end| end + 1)].to_owned();
            let consumed = consumers.iter().map(|consumer| whole_lines(consumer.log())).collect();
            let audit = {
                let mut ledger = self.ledger.lock();
                ledger.consumed = consumed;
                ledger.audit(horizon)
            };
            if audit.findings.is_empty() || Instant::now() > give_up_at {
                return audit;
            }
            sleep(Duration::from_millis(500)).await;
        }
    }

    /// Moves from node to node: when it must, and now and then for no reason.
    pub async fn device(self, index: usize, device: Device, nodes: Vec<u16>) {
        let mut rng = StdRng::seed_from_u64(self.seed ^ (index as u64) << 32);
        for connection in 0.. {
            let (node, stay) = (
                nodes[rng.random_range(..nodes.len())],
                Duration::from_millis(rng.random_range(500..20_000)),
            );
            self.connection(&device, node, connection, Instant::now() + stay).await;
            sleep(Duration::from_millis(rng.random_range(0..400))).await;
        }
    }

    async fn connection(
        &self,
        device: &Device,
        node: u16,
        number: usize,
        leave_at: Instant,
    ) -> Option<()> {
        let mut socket = timeout(SILENCE, Client::connect(node)).await.ok()?.ok()?.socket;
        socket.feed("HELO:v2:600".into()).await.ok()?;
        socket.send(device.auth().into()).await.ok()?;
        let (mut ticks, mut heard_at, mut stay) =
            (interval(Duration::from_millis(200)), Instant::now(), None::<usize>);
        ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        while heard_at.elapsed() < SILENCE
            && (Instant::now() < leave_at || self.quiet.is_cancelled())
        {
            let frame = tokio::select! {
                frame = socket.next() => frame?.ok()?,
                _ = ticks.tick() => {
                    let posts = stay.is_some() && !self.quiet.is_cancelled();
                    socket.send(if posts { self.post(device) } else { "PING".into() }.into()).await.ok()?;
                    continue;
                }
            };
            heard_at = Instant::now();
            let Message::Text(text) = frame else { continue };
            if let Some(stay) = stay.filter(|_| text.starts_with("INC")) {
                self.ledger.lock().stays[stay].1.end = heard_at;
            }
            match text.split(':').collect::<Vec<_>>()[..] {
                ["INC", "shop", id, body] if id == body => self.ledger.lock().arrivals.push((
                    id.parse().unwrap(),
                    device.address(),
                    number,
                )),
                ["OUT", "shop", id, "ACK"] => {
                    self.ledger.lock().posts[id.parse::<usize>().unwrap()].acknowledged =
                        Some(heard_at)
                }
                ["AUTH", "SUCCESS"] => {
                    let stays = &mut self.ledger.lock().stays;
                    stay = Some(stays.len());
                    stays.push((device.address(), heard_at..heard_at));
                }
                ["AUTH", "RETRY"] => return None,
                ["HELO", "v2"] | ["PONG"] | ["OUT", "shop", _, "NACK"] => {}
                _ => panic!("a node said {text}"),
            }
        }
        None
    }

    fn post(&self, device: &Device) -> String {
        let posts = &mut self.ledger.lock().posts;
        posts.push(Posted { client: device.address(), acknowledged: None });
        format!("OUT:shop:{}:", posts.len() - 1)
    }

    /// Every third sender asks for confirmation, which holds up its stream.
    pub async fn sender(self, sender: usize, targets: Vec<String>, routers: Vec<Api>) {
        let mut rng = StdRng::seed_from_u64(self.seed ^ (sender as u64) << 48);
        while !self.quiet.is_cancelled() {
            let mut ids = Vec::new();
            let send = |_| {
                let (target, is_stored) =
                    (targets[rng.random_range(..targets.len())].clone(), rng.random_bool(0.5));
                let (receipt, confirm) = (is_stored && rng.random_bool(0.1), sender % 3 == 2);
                let sends = &mut self.ledger.lock().sends;
                let request = stored(&target, sends.len(), HOUR);
                ids.push(sends.len());
                sends.push(Sent {
                    sender,
                    target,
                    is_stored,
                    wants_receipt: receipt,
                    began: Instant::now(),
                    told: None,
                });
                SendRequest { ttl: request.ttl.filter(|_| is_stored), receipt, confirm, ..request }
            };
            let sends: Vec<_> = (0..30).map(send).collect();
            let requests: Vec<_> =
                sends.chunks(10).map(|sends| SendStreamRequest { sends: sends.to_vec() }).collect();

            let (mut relay, mut ids) =
                (routers[rng.random_range(..routers.len())].relay(), ids.into_iter());
            let exchange = async {
                let mut responses =
                    relay.send_stream(tokio_stream::iter(requests)).await.ok()?.into_inner();
                loop {
                    for (result, id) in
                        responses.message().await.ok()??.results.into_iter().zip(&mut ids)
                    {
                        self.ledger.lock().sends[id].told =
                            Some((only(result.deliveries).outcome(), Instant::now()));
                    }
                }
            };
            let (_, ()): (Result<Option<()>, _>, _) =
                tokio::join!(timeout(2 * SILENCE, exchange), sleep(Duration::from_millis(100)));
        }
    }
}

const SILENCE: Duration = Duration::from_secs(3);
