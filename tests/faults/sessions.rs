//! MatsSocket under faults: each request is one event id, and each reply reaches the application once.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use futures_util::{SinkExt, StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use trunkline_client::api::event::Kind;
use trunkline_client::api::{
    ConsumeRequest, Event, Message, Outcome, SendRequest, Settle, Subscribe, Verdict,
    consume_request,
};

use super::setting;
use crate::matssocket::hello;
use crate::rig::*;

const CLIENTS: usize = 20;
const REQUESTS: usize = 510;

/// The client's half of the protocol. It drops a repeat only by its `smid`, and forgets that at ACK2,
/// so nothing but the server's own care keeps a reply from arriving twice.
#[derive(Default)]
struct Application {
    sid: Option<String>,
    asked: usize,
    outbox: BTreeMap<usize, Value>,
    inbox: HashSet<String>,
    /// The `cmid` of each reply that the application was given.
    replies: Vec<usize>,
}

impl Application {
    async fn run(
        mut self,
        user: usize,
        nodes: Vec<u16>,
        seed: u64,
        progress: Arc<AtomicUsize>,
    ) -> Vec<usize> {
        let mut rng = StdRng::seed_from_u64(seed ^ (user as u64) << 32);
        while self.replies.len() < REQUESTS || !self.inbox.is_empty() {
            let before = self.replies.len();
            // The last socket stays to hear whether anything comes again.
            let frames = if before == REQUESTS { usize::MAX } else { rng.random_range(1..300) };
            let is_clean = self
                .connection(user, nodes[rng.random_range(..nodes.len())], frames)
                .await
                .is_some();
            progress.fetch_add(self.replies.len() - before, Ordering::Relaxed);
            if before == REQUESTS && is_clean {
                break;
            }
            sleep(Duration::from_millis(rng.random_range(0..100))).await;
        }
        self.replies
    }

    /// Drops its socket, with no close, after this many frames or a silence.
    async fn connection(&mut self, user: usize, node: u16, frames: usize) -> Option<()> {
        let mut socket = timeout(SILENCE, Client::speaking(node, "/matssocket", "matssocket"))
            .await
            .ok()?
            .ok()?
            .socket;
        socket
            .send(json!([hello(&token(&user.to_string()), self.sid.as_deref())]).to_string().into())
            .await
            .ok()?;
        for _ in 0..frames {
            let Ok(frame) = timeout(SILENCE, socket.next()).await else { break };
            let frame = frame?.ok()?;
            if let tokio_tungstenite::tungstenite::Message::Close(close) = &frame {
                assert!(
                    close
                        .as_ref()
                        .is_some_and(|close| [1012, 1013, 4003].contains(&close.code.into())),
                    "{close:?}"
                );
                return None;
            }
            let mut answers: Vec<_> = serde_json::from_str::<Vec<Value>>(frame.to_text().ok()?)
                .ok()?
                .iter()
                .flat_map(|envelope| self.take(envelope))
                .collect();
            while self.asked < REQUESTS && self.asked < self.replies.len() + 20 {
                let request = json!({ "t": "REQUEST", "eid": "Shop.ask", "tid": "t", "cmid": self.asked, "to": 600_000, "msg": [user, self.asked] });
                self.outbox.insert(self.asked, request.clone());
                answers.push(request);
                self.asked += 1;
            }
            if !answers.is_empty() {
                socket.send(json!(answers).to_string().into()).await.ok()?;
            }
        }
        Some(())
    }

    fn take(&mut self, envelope: &Value) -> Vec<Value> {
        let cmid = || envelope["cmid"].as_str().unwrap().parse::<usize>().unwrap();
        match envelope["t"].as_str().unwrap() {
            "WELCOME" => {
                self.sid = envelope["sid"].as_str().map(Into::into);
                self.outbox.values().cloned().collect()
            }
            "ACK" => {
                self.outbox.remove(&cmid());
                vec![json!({ "t": "ACK2", "cmid": cmid() })]
            }
            "RETRY" => self.outbox.get(&cmid()).cloned().into_iter().collect(),
            "RESOLVE" => {
                assert_has(envelope, json!({ "tid": "t", "msg": cmid() }));
                if self.inbox.insert(envelope["smid"].as_str().unwrap().into()) {
                    self.replies.push(cmid());
                }
                vec![json!({ "t": "ACK", "smid": envelope["smid"] })]
            }
            "ACK2" => {
                let ids =
                    envelope["ids"].as_array().into_iter().flatten().chain(envelope.get("smid"));
                for smid in ids {
                    self.inbox.remove(smid.as_str().unwrap());
                }
                Vec::new()
            }
            _ => panic!("a node said {envelope}"),
        }
    }
}

/// The event ids that each request has had.
type Seen = Arc<Mutex<HashMap<String, HashSet<String>>>>;

/// Replies under the event's id, and accepts once the reply is stored.
async fn serve(api: Api, seen: Seen) -> Result<(), trunkline_client::Status> {
    let (settles, queue) = tokio::sync::mpsc::channel(1000);
    let subscribe =
        consume_request::Kind::Subscribe(Subscribe { service: "shop".into(), prefetch: 0 });
    let requests = stream::iter([subscribe])
        .chain(tokio_stream::wrappers::ReceiverStream::new(queue))
        .map(|kind| ConsumeRequest { kind: Some(kind) });
    let events = api
        .relay()
        .consume(requests)
        .await?
        .into_inner()
        .map_ok(|response| stream::iter(response.events).map(Ok))
        .try_flatten();
    let answer = |event: Event| {
        let (api, seen, settles) = (&api, &seen, &settles);
        async move {
            let Some(Kind::Message(asked)) = event.kind else { panic!("{event:?}") };
            seen.lock()
                .entry(String::from_utf8_lossy(&asked.body).into())
                .or_default()
                .insert(event.id.clone());
            let reply = Message {
                id: event.id.clone(),
                in_reply_to: asked.id.clone(),
                ..message("", &asked.id)
            };
            let response = api
                .relay()
                .send(SendRequest { message: Some(reply), ..request(&[&event.client], "") })
                .await?;
            let verdict = if only(response.into_inner().deliveries).outcome() == Outcome::Stored {
                Verdict::Accept
            } else {
                Verdict::Retry
            };
            let _ = settles
                .send(consume_request::Kind::Settle(Settle {
                    event_ids: vec![event.id],
                    verdict: verdict.into(),
                    reason: String::new(),
                }))
                .await;
            Ok(())
        }
    };
    events.try_for_each_concurrent(50, answer).await
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn every_request_is_one_event_and_every_reply_arrives_once() {
    let (seed, seen, progress) =
        (setting("FAULT_SEED", 1), Seen::default(), Arc::new(AtomicUsize::new(0)));
    let mut cluster = Cluster::of(2, 2)
        .with("TRUNKLINE_JWT_SECRET", JWT_SECRET)
        .with("TRUNKLINE_MAX_ATTEMPTS", "1000")
        .start()
        .await;
    let (mut backends, mut clients, nodes) = (
        JoinSet::new(),
        JoinSet::new(),
        Vec::from_iter(cluster.nodes.iter().map(|node| node.port)),
    );
    for api in cluster.routers.iter().map(Router::api) {
        let seen = seen.clone();
        backends.spawn(async move {
            loop {
                let _ = serve(api.clone(), seen.clone()).await;
                sleep(Duration::from_millis(100)).await;
            }
        });
    }
    for user in 0..CLIENTS {
        clients.spawn(Application::default().run(user, nodes.clone(), seed, progress.clone()));
    }

    for strike in 0..8 {
        until(async || progress.load(Ordering::Relaxed) > (strike + 1) * 1000).await;
        let victim: &mut Process = if strike % 2 == 0 {
            &mut cluster.nodes[strike / 2 % 2]
        } else {
            &mut cluster.routers[strike / 2 % 2]
        };
        victim.kill().start();
    }
    for mut replies in timeout(3 * PATIENCE, clients.join_all()).await.unwrap() {
        replies.sort_unstable();
        assert_eq!(replies, Vec::from_iter(0..REQUESTS));
    }
    let seen = seen.lock();
    assert!(
        seen.len() == CLIENTS * REQUESTS
            && seen.values().all(|ids| ids.len() == 1)
            && backends.try_join_next().is_none()
    );
    assert_eq!(seen.values().flatten().collect::<HashSet<_>>().len(), CLIENTS * REQUESTS);
}

const SILENCE: Duration = Duration::from_secs(3);
