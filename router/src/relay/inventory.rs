//! Telling a client who is connected, of those whom it may address.

use std::collections::HashMap;
use std::future::poll_fn;
use std::sync::Arc;

use tonic::Status;
use trunkline_model::{Address, Pattern};
use trunkline_proto::link::v1::{Inventory, InventoryChange, Told, down};
use trunkline_proto::v1::{ListPresenceRequest, Presence};

use crate::cluster::Peer;
use crate::watch::Audience;
use crate::{Router, api};

pub(super) async fn answer(router: &Arc<Router>, peer: &Peer, id: u64, question: Inventory) {
    let tell = |changes, is_complete| {
        peer.notify(down::Kind::Told(Told { id, changes, is_complete, ..Told::default() }))
    };
    // The node asks again, and tells its client the difference.
    let (mut reloads, follows) = (router.reloads.subscribe(), question.follow);
    let served = tokio::select! {
        served = serve(router, question, tell) => served,
        _ = reloads.changed(), if follows => Err(Status::aborted("the rules have changed")),
    };
    if let Err(status) = served {
        peer.notify(down::Kind::Told(Told {
            id,
            error: status.message().to_owned(),
            ..Told::default()
        }));
    }
}

async fn serve(
    router: &Arc<Router>,
    question: Inventory,
    tell: impl Fn(Vec<InventoryChange>, bool),
) -> Result<(), Status> {
    let asker: Address = question
        .client
        .parse()
        .map_err(|_| Status::invalid_argument("the asker has no address"))?;
    let rules = router.config.rules.get().clone();
    let scopes: Vec<_> = rules
        .iter()
        .filter_map(|rule| rule.clients_for(&asker, question.r#type.as_deref()))
        .collect();
    let patterns = question.patterns.iter().filter_map(|text| text.parse::<Pattern>().ok());
    let filter: Filter = patterns
        .flat_map(|pattern| scopes.iter().filter_map(move |scope| pattern.intersection(scope)))
        .collect();

    let is_allowed = |text: &String| {
        text.parse().is_ok_and(|address| scopes.iter().any(|scope| scope.matches(&address)))
    };
    let named = question
        .named
        .into_iter()
        .filter(is_allowed)
        .map(|address| InventoryChange { address, online: true })
        .collect();
    let Some(cover) = filter.cover.clone() else {
        tell(named, true);
        return Ok(());
    };
    tell(named, false);

    if question.follow {
        let watch = router.watch(cover, Audience::Clients)?;
        while let Some(response) = poll_fn(|cx| watch.poll_next(cx)).await.transpose()? {
            let changes: Vec<_> = response
                .changes
                .into_iter()
                .filter_map(|change| filter.pass(change.client?, change.online))
                .collect();
            if response.synced || !changes.is_empty() {
                tell(changes, response.synced);
            }
        }
        return Ok(());
    }
    let _turn = router.inventory_turns.acquire().await;
    let mut request = ListPresenceRequest {
        pattern: cover.to_string(),
        page_size: u32::MAX,
        page_token: String::new(),
    };
    loop {
        let page = api::list_presence(router, request.clone()).await?;
        tell(
            page.clients.into_iter().filter_map(|client| filter.pass(client, true)).collect(),
            page.next_page_token.is_empty(),
        );
        if page.next_page_token.is_empty() {
            return Ok(());
        }
        request.page_token = page.next_page_token;
    }
}

/// Many patterns, arranged so that matching does not take longer with each identity that they name.
#[derive(Default)]
struct Filter {
    by_identity: HashMap<Address, Vec<Pattern>>,
    of_anyone: Vec<Pattern>,
    /// One pattern that includes them all; `None` if there are none.
    cover: Option<Pattern>,
}

impl Filter {
    fn pass(&self, client: Presence, online: bool) -> Option<InventoryChange> {
        let address: Address = client.address.parse().ok()?;
        let mut patterns =
            self.by_identity.get(address.identity()).into_iter().flatten().chain(&self.of_anyone);
        patterns
            .any(|pattern| pattern.matches(&address))
            .then_some(InventoryChange { address: client.address, online })
    }
}

impl FromIterator<Pattern> for Filter {
    fn from_iter<I: IntoIterator<Item = Pattern>>(patterns: I) -> Self {
        let mut filter = Self::default();
        for pattern in patterns {
            filter.cover =
                Some(filter.cover.map_or_else(|| pattern.clone(), |cover| cover.hull(&pattern)));
            match pattern.identity() {
                Some(identity) => {
                    filter.by_identity.entry(identity.clone()).or_default().push(pattern)
                }
                None => filter.of_anyone.push(pattern),
            }
        }
        filter
    }
}
