//! Telling clients what their services have decided.

use std::collections::HashMap;
use std::sync::Arc;

use futures_util::future::try_join_all;
use trunkline_model::{Address, Limits, Message, Scheme};
use trunkline_store::{Deposit, StoreError};

use crate::Router;
use crate::dispatch::{Action, Tally, Terms};

impl Router {
    /// A session that outlives its socket is told by mail, and any other client if it is connected.
    /// After an error, it is safe to call again with what is left.
    pub(super) async fn tell_verdicts(
        self: &Arc<Self>,
        notices: &mut Vec<(Address, Message)>,
    ) -> Result<(), StoreError> {
        let is_live = |(client, _): &mut (Address, _)| client.scheme() != Scheme::Mats;
        for (client, notice) in notices.extract_if(.., is_live) {
            self.dispatch_now(
                Action::Deliver(notice),
                Terms::default(),
                vec![client.to_string()],
                &Tally::new(None),
            );
        }

        let limits = &self.config.limits.get();
        // A session whose mailbox services have filled must still hear its verdicts.
        let room = Limits {
            mailbox_messages: limits.mailbox_messages + 2 * Limits::OPEN_MESSAGES as u64,
            mailbox_bytes: limits.mailbox_bytes + VERDICT_BYTES * Limits::OPEN_MESSAGES as u64,
            ..Limits::clone(limits)
        };
        let mut by_session = HashMap::<_, Vec<_>>::new();
        for (session, notice) in notices.iter() {
            let deposit = Deposit {
                mailbox: session.clone(),
                via_identity: false,
                message: notice.clone(),
                ttl: limits.session_time,
                wants_receipt: false,
            };
            by_session.entry(session).or_default().push(deposit);
        }
        let deposit = async |(session, deposits): (&Address, Vec<Deposit>)| {
            if self.store.session_facts(session).await?.is_some() {
                let mut routes = self.store.deposit(&deposits, &room).await?.routes;
                routes.retain(|route| route.address == *session);
                self.wake(&self.on_live_nodes(routes).await);
            }
            Ok::<_, StoreError>(())
        };
        try_join_all(by_session.into_iter().map(deposit).collect::<Vec<_>>()).await?;
        notices.clear();
        Ok(())
    }
}

/// Room for the longest ids, trace id and reason.
const VERDICT_BYTES: u64 = 4096;
