//! `presence`, `nodes`, `mailbox` and `spool`.

use anyhow::{Context, Result, ensure};
use serde_json::json;
use trunkline_client::Relay;
use trunkline_client::api::{
    DeadLettersRequest, ListNodesRequest, ListPresenceRequest, ListSpoolsRequest,
    ReadMailboxRequest, WatchPresenceRequest,
};
use trunkline_proto::ToJson;

use crate::output::{Column, Output};
use crate::settings::remote::SpoolSettings;

pub async fn presence(mut relay: Relay, output: Output, pattern: &str) -> Result<()> {
    const COLUMNS: &[Column] =
        &[("ADDRESS", "/address"), ("NODE", "/node"), ("IP", "/ip"), ("SINCE", "/connected_at")];
    let (mut request, mut clients) = (
        ListPresenceRequest {
            pattern: pattern.to_owned(),
            page_size: u32::MAX,
            page_token: String::new(),
        },
        Vec::new(),
    );
    loop {
        let page = relay.list_presence(request.clone()).await?.into_inner();
        clients.extend(page.clients);
        request.page_token = page.next_page_token;
        if request.page_token.is_empty() {
            return Ok(output.table(COLUMNS, clients.iter().map(ToJson::to_json))?);
        }
    }
}

pub async fn watch(mut relay: Relay, output: Output, pattern: &str) -> Result<()> {
    let mut responses = relay
        .watch_presence(WatchPresenceRequest { pattern: pattern.to_owned() })
        .await?
        .into_inner();
    loop {
        let response = responses.message().await?.context("the router ended the watch")?;
        for change in response.changes {
            let mut row = change.client.to_json();
            row["change"] = if change.online { "online" } else { "offline" }.into();
            output.line(&[("", "/change"), ("", "/address"), ("", "/node")], &row)?;
        }
        if response.synced {
            eprintln!("watching for changes");
        }
    }
}

pub async fn nodes(mut relay: Relay, output: Output) -> Result<()> {
    const COLUMNS: &[Column] = &[
        ("NODE", "/id"),
        ("LINKED", "/linked"),
        ("CONNECTIONS", "/connections"),
        ("MAX", "/max_connections"),
        ("HELD", "/held_bytes"),
    ];
    let nodes = relay.list_nodes(ListNodesRequest {}).await?.into_inner().nodes;
    Ok(output.table(COLUMNS, nodes.iter().map(ToJson::to_json))?)
}

pub async fn mailbox(mut relay: Relay, output: Output, address: &str, limit: u32) -> Result<()> {
    const COLUMNS: &[Column] = &[
        ("STORED", "/stored_at"),
        ("FROM", "/sender /message/service"),
        ("ID", "/message/id"),
        ("BODY", "/message/text /message/body"),
    ];
    let letters = relay
        .read_mailbox(ReadMailboxRequest { address: address.to_owned(), limit })
        .await?
        .into_inner()
        .letters;
    Ok(output.table(COLUMNS, letters.iter().map(ToJson::to_json))?)
}

pub async fn spool(mut relay: Relay, output: Output, settings: &SpoolSettings) -> Result<()> {
    const SPOOLS: &[Column] = &[
        ("SERVICE", "/service"),
        ("UNSETTLED", "/events"),
        ("SIZE", "/bytes"),
        ("FULL", "/fullness"),
        ("DEAD", "/dead_letters"),
    ];
    const DEAD: &[Column] = &[
        ("ID", "/event/id"),
        ("CLIENT", "/event/client"),
        ("ATTEMPTS", "/event/attempt"),
        ("REASON", "/reason"),
        ("BODY", "/event/message/text /event/message/body /event/receipt"),
    ];
    let service = settings.service.clone().unwrap_or_default();
    let mut spools = relay.list_spools(ListSpoolsRequest {}).await?.into_inner().spools;
    spools.retain(|spool| service.is_empty() || spool.service.eq_ignore_ascii_case(&service));
    ensure!(service.is_empty() || !spools.is_empty(), "there is no service {service}");
    let request = |limit| DeadLettersRequest { service: service.clone(), limit };
    if settings.dead {
        let letters = relay
            .list_dead_letters(request(settings.limit.unwrap_or(0)))
            .await?
            .into_inner()
            .letters;
        return Ok(output.table(DEAD, letters.iter().map(ToJson::to_json))?);
    }
    if !settings.replay {
        return Ok(output.table(SPOOLS, spools.iter().map(ToJson::to_json))?);
    }
    // No more than there are now, or those that die again would be replayed for ever.
    let there_are =
        spools.iter().map(|spool| spool.dead_letters).sum::<u64>().try_into().unwrap_or(u32::MAX);
    let (wanted, mut replayed) = (settings.limit.unwrap_or(u32::MAX).min(there_are), 0);
    while replayed < wanted {
        let count = relay.replay_dead_letters(request(wanted - replayed)).await?.get_ref().replayed;
        ensure!(
            count > 0,
            "{replayed} of {wanted} were replayed, and the spool has no room for more"
        );
        replayed += count;
    }
    Ok(output.table(&[("REPLAYED", "/replayed")], [json!({ "replayed": replayed })])?)
}
