//! Calls to sessions that outlive their sockets. The request goes by mail, and the reply comes back
//! through the store, so the client may answer on any node, after any number of reconnects.

use std::sync::Arc;
use std::time::Instant;

use futures_util::future::try_join_all;
use trunkline_model::{Address, Fate, Message, Outcome, header};
use trunkline_store::StoreError;
use uuid::Uuid;

use super::{Action, Tally, Terms};
use crate::Router;

impl Router {
    pub(crate) async fn call_session(
        self: &Arc<Self>,
        target: Address,
        mut request: Message,
        wait_until: Instant,
        tally: &Arc<Tally>,
    ) -> Result<Message, Fate> {
        let unavailable = |error: StoreError| Fate::unavailable(error.to_string());
        let (session, takes_calls) =
            self.callee(target).await.map_err(unavailable)?.ok_or(Fate::OFFLINE)?;
        if !takes_calls {
            return Err(Fate::rejected("the client's protocol cannot match a reply to a request"));
        }
        let (call, time) = (
            Uuid::new_v4().simple().to_string(),
            wait_until.saturating_duration_since(Instant::now()),
        );
        self.store.expect_reply(&session, &call, time).await.map_err(unavailable)?;

        // A call that repeats an id is a new call, and must not be taken for a repeated letter.
        request.id.clone_from(&call);
        request.headers.insert(header::CALL.to_owned(), call.clone());
        self.dispatch_now(
            Action::Deliver(request),
            Terms { ttl: Some(time), ..Terms::default() },
            vec![session.to_string()],
            tally,
        );
        tally.settled_by(Some(wait_until)).await;
        let fate = tally.take_first();
        if !matches!(fate.outcome, Outcome::Stored | Outcome::Unknown) {
            return Err(fate);
        }
        let reply = self
            .poll_until(wait_until, async || {
                self.store.take_reply(&session, &call).await.ok().flatten()
            })
            .await;
        reply
            .map(|reply| Message { id: String::new(), ..reply })
            .ok_or(Fate::unknown("the client has not replied"))
    }

    /// Of a user's sessions, the one that attached last, or else the one that was active last.
    async fn callee(&self, target: Address) -> Result<Option<(Address, bool)>, StoreError> {
        let sessions = if target.is_full() {
            vec![target]
        } else if let Some(route) =
            self.stored_routes(&target).await?.into_iter().max_by_key(|route| route.fence)
        {
            vec![route.address]
        } else {
            self.store.sessions(&target).await?
        };
        let facts = try_join_all(
            sessions.iter().map(|session| self.store.session_facts(session)).collect::<Vec<_>>(),
        )
        .await?;
        let known =
            sessions.into_iter().zip(facts).filter_map(|(session, facts)| Some((session, facts?)));
        Ok(known
            .max_by_key(|(_, facts)| facts.active_at)
            .map(|(session, facts)| (session, facts.takes_calls)))
    }
}
