use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use axum::http::{HeaderMap, HeaderName, header};
use futures_util::future::try_join_all;
use trunkline_model::{Address, Notice, Scheme, SessionFacts, Write};
use trunkline_protocols::Close;
use trunkline_protocols::matssocket::{
    self, Answer, MatsConfig, MatsSession, Opened, Peer, Request, Saved,
};
use trunkline_store::{MailState, StoreError};
use uuid::Uuid;

use super::{Adapter, Handshake, logged, offers};
use crate::Node;
use crate::auth::Showing;
use crate::client::Client;

pub(crate) struct MatsSocket {
    node: Arc<Node>,
    config: Arc<MatsConfig>,
}

impl MatsSocket {
    pub(crate) fn new(node: Arc<Node>) -> Self {
        let config = MatsConfig {
            node_name: node.config.id.to_string(),
            idle_time: node.config.mats_idle_time,
            request_time: node.config.mats_request_time,
            limits: node.config.limits.clone(),
            wall_clock: SystemTime::now,
            new_id: Uuid::new_v4,
        };
        Self { node, config: Arc::new(config) }
    }

    pub(crate) fn peer(&self, headers: &HeaderMap, ip: std::net::IpAddr) -> Peer {
        let (text, config) = (
            |name: HeaderName| {
                headers.get(name).and_then(|value| value.to_str().ok()).map(Box::from)
            },
            &self.node.config,
        );
        Peer {
            offers_subprotocol: offers(headers, "matssocket"),
            ip,
            origin: text(header::ORIGIN),
            cookie: text(header::COOKIE).filter(|_| config.cookies_authenticate),
        }
    }

    pub(crate) fn showing<'a>(token: &'a str, peer: &'a Peer, is_preconnect: bool) -> Showing<'a> {
        Showing {
            realm: Scheme::Mats,
            token,
            ip: peer.ip,
            origin: peer.origin.as_deref(),
            cookie: peer.cookie.as_deref(),
            is_preconnect,
        }
    }

    /// Another user's session is only looked at.
    async fn open_session(
        &self,
        user: &Address,
        wanted: Option<String>,
        takes_calls: bool,
        new: Option<(Address, SessionFacts)>,
    ) -> Result<Opened, StoreError> {
        let (store, limits) = (&self.node.store, &self.config.limits.get());
        let found = match wanted.filter(|id| id.len() <= 64) {
            Some(id) => store.find_session(&id).await?,
            None => None,
        };
        let refusal = match found {
            Some(session) if user.includes(&session) => match store.session(&session).await? {
                Some(stored) if stored.facts.takes_calls == takes_calls => {
                    return Ok(Opened::Resumed(session, stored.facts.secret, stored.records));
                }
                _ => Opened::Unknown,
            },
            Some(_) => Opened::AnotherUsers,
            None => Opened::Unknown,
        };
        let Some((session, facts)) = new else { return Ok(refusal) };
        let has_room = store
            .begin_session(&session, &facts, limits.session_time, limits.sessions_per_user)
            .await?;
        Ok(if has_room { Opened::New(session) } else { Opened::TooMany })
    }

    async fn save(
        &self,
        session: &Address,
        facts: &SessionFacts,
        write: Write,
        events: Vec<String>,
    ) -> Result<Saved, StoreError> {
        let store = &self.node.store;
        let judged = async |event: String| {
            let state = store
                .mail_state(session, &Notice::Accepted.about(event.clone(), String::new(), ""))
                .await?;
            Ok::<_, StoreError>((state != MailState::Unknown).then_some(event))
        };
        let (exists, judged) = tokio::try_join!(
            store.save_session(session, facts, write),
            try_join_all(events.into_iter().map(judged).collect::<Vec<_>>())
        )?;
        Ok(if exists {
            Saved::Done(judged.into_iter().flatten().collect::<BTreeSet<_>>())
        } else {
            Saved::SessionEnded
        })
    }
}

impl Adapter for MatsSocket {
    type Session = MatsSession;

    const PROTOCOL: &'static str = "matssocket";
    const FRAME_OVERHEAD: usize = matssocket::FRAME_OVERHEAD;
    const SUBPROTOCOL: Option<&'static str> = Some("matssocket");

    fn node(&self) -> &Arc<Node> {
        &self.node
    }

    fn open(&self, handshake: &Handshake<'_>) -> MatsSession {
        MatsSession::new(
            self.config.clone(),
            self.peer(&handshake.request.headers, handshake.ip),
            Instant::now(),
        )
    }

    fn close_frame(close: &Close) -> (u16, &str) {
        matssocket::close_frame(close)
    }

    async fn serve(&self, request: Request, _client: Option<Arc<Client>>) -> Answer {
        let store = &self.node.store;
        match request {
            Request::Check { token, peer } => Answer::Checked(
                self.node
                    .config
                    .tokens
                    .check(&Self::showing(&token, &peer, false))
                    .await
                    .map(|(grant, _)| grant),
            ),
            Request::Open { user, wanted, takes_calls, new } => {
                Answer::Opened(logged(self.open_session(&user, wanted, takes_calls, new).await))
            }
            Request::Save { session, facts, write, events } => {
                Answer::Saved(logged(self.save(&session, &facts, write, events).await))
            }
            Request::Reply { session, call, reply } => {
                Answer::Replied(logged(store.put_reply(&session, &call, &reply).await))
            }
            Request::End(session) => {
                logged(store.end_session(&session).await);
                Answer::Ended
            }
        }
    }
}
