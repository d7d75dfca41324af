use std::sync::Arc;

use trunkline_protocols::channel::{self, Answer, ChannelConfig, ChannelSession, Request};
use uuid::Uuid;

use super::{Adapter, Handshake, logged};
use crate::Node;
use crate::client::Client;

pub(crate) struct Channel {
    node: Arc<Node>,
    config: Arc<ChannelConfig>,
}

impl Channel {
    pub(crate) fn new(node: Arc<Node>) -> Self {
        let config = ChannelConfig {
            keys: node.config.device_keys.clone(),
            redirect_to: node.config.redirect_to.clone(),
            max_ping_interval: node.config.max_ping_interval,
            limits: node.config.limits.clone(),
            new_id: Uuid::new_v4,
        };
        Self { node, config: Arc::new(config) }
    }
}

impl Adapter for Channel {
    type Session = ChannelSession;

    const PROTOCOL: &'static str = "channel";
    const FRAME_OVERHEAD: usize = channel::FRAME_OVERHEAD;

    fn node(&self) -> &Arc<Node> {
        &self.node
    }

    fn open(&self, _: &Handshake<'_>) -> ChannelSession {
        ChannelSession::new(self.config.clone())
    }

    async fn serve(&self, request: Request, client: Option<Arc<Client>>) -> Answer {
        let (store, Some(device)) =
            (&self.node.store, client.map(|client| client.presence.address.clone()))
        else {
            return Answer::Changes(None);
        };
        match request {
            Request::ListChanges => Answer::Changes(logged(store.changes(&device).await)),
            Request::BeginChange { service, old } => {
                let recorded = match logged(store.is_revoked(&old).await) {
                    Some(true) => return Answer::Revoked(service),
                    Some(false) => logged(store.begin_change(&device, &service).await).is_some(),
                    None => false,
                };
                Answer::Begun { service, old, recorded }
            }
            Request::ForgetChange(service) => {
                logged(store.forget_change(&device, &service).await);
                Answer::Forgotten
            }
        }
    }
}
