//! `trunkline listen`: a device that prints what it is sent.

use std::time::Duration;

use anyhow::Result;
use trunkline_client::api::Message;
use trunkline_client::{Device, DeviceOptions, Incoming};
use trunkline_proto::ToJson;
use trunkline_runtime::tls::client_config;

use crate::output::{Column, Output, printable};
use crate::settings::ListenSettings;

pub async fn run(settings: ListenSettings) -> Result<()> {
    const COLUMNS: &[Column] =
        &[("", "/kind"), ("", "/topic"), ("", "/service"), ("", "/address /text /body")];
    let (output, tls) =
        (Output { is_json: settings.json }, settings.ca.as_deref().map(client_config).transpose()?);
    let options = DeviceOptions {
        store: settings.store,
        tls,
        patience: Duration::from_secs(10),
        ..DeviceOptions::default()
    };
    let mut device = Device::connect(&settings.url, options).await?;
    let say_who = |device: &Device| {
        output
            .line(COLUMNS, &serde_json::json!({ "kind": "connected", "address": device.address() }))
    };
    say_who(&device)?;
    for topic in &settings.topic {
        device.subscribe(topic).await?;
    }
    let mut left = settings.count.unwrap_or(u64::MAX);
    while left > 0 {
        let (kind, topic, message) = match device.receive().await? {
            Incoming::Message { service, id, body } => {
                ("message", None, Message { id, service, body, ..Message::default() })
            }
            Incoming::Publication { topic, service, body } => {
                ("publication", Some(topic), Message { service, body, ..Message::default() })
            }
            Incoming::Call { service, call, body } => {
                device
                    .reply(
                        call,
                        Ok(settings.reply.clone().map_or_else(|| body.clone(), Into::into)),
                    )
                    .await?;
                ("call", None, Message { service, body, ..Message::default() })
            }
            Incoming::Reconnected { .. } => {
                say_who(&device)?;
                continue;
            }
            other => {
                eprintln!("{}", printable(&describe(other)));
                continue;
            }
        };
        let mut row = message.to_json();
        row["kind"] = kind.into();
        if let Some(topic) = topic {
            row["topic"] = topic.into();
        }
        output.line(COLUMNS, &row)?;
        left -= 1;
    }
    device.close().await;
    Ok(())
}

fn describe(event: Incoming) -> String {
    match event {
        Incoming::Subscribed { topic } => format!("subscribed to {topic}"),
        Incoming::Missed { topic } => format!("some of {topic} was missed"),
        Incoming::Refused { topic } => {
            format!("cannot subscribe to {topic}: no --allow rule lets it, or it has too many")
        }
        Incoming::Disconnected { reason } => format!("connecting again: {reason}"),
        other => format!("{other:?}"),
    }
}
