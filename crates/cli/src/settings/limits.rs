//! The flags for limits. Routers and nodes take them all, so that one file can serve a cluster.

use std::time::Duration;

use clap::Args;
use trunkline_model::{Limits, Rate};

use super::values::{self, show_size, show_time};

const DEFAULT: Limits = Limits::DEFAULT;

#[derive(Args)]
#[command(next_help_heading = "Limits")]
pub struct LimitFlags {
    /// The largest message body, up to 64MiB
    #[arg(long, value_name = "SIZE", value_parser = values::body_size, default_value = show_size(DEFAULT.body_bytes))]
    max_body: usize,
    /// The largest frame from a client that has not logged in
    #[arg(long, value_name = "SIZE", value_parser = values::size, default_value = show_size(DEFAULT.login_frame_bytes))]
    max_login_frame: usize,
    /// How long a client has to upgrade its socket, and then to log in
    #[arg(long, value_name = "TIME", value_parser = values::period, default_value = show_time(DEFAULT.login_time))]
    login_time: Duration,
    /// What may wait for one client's socket; two messages always may
    #[arg(long, value_name = "SIZE", value_parser = values::size, default_value = show_size(DEFAULT.unwritten_bytes))]
    max_unwritten: usize,
    /// How long a client may read nothing while data waits for it
    #[arg(long, value_name = "TIME", value_parser = values::period, default_value = show_time(DEFAULT.write_stall))]
    write_stall: Duration,
    /// The messages that one connection may send in a second; past it, reading slows
    #[arg(long, value_name = "N", value_parser = values::count::<u32>, default_value_t = DEFAULT.message_rate.per_second)]
    max_message_rate: u32,
    /// How many of those may come at once
    #[arg(long, value_name = "N", value_parser = values::count::<u32>, default_value_t = DEFAULT.message_rate.burst)]
    max_message_burst: u32,
    /// The attempts to log in that a node takes in a second
    #[arg(long, value_name = "N", value_parser = values::count::<u32>, default_value_t = DEFAULT.login_rate.per_second)]
    max_login_rate: u32,
    /// How many of those may come at once
    #[arg(long, value_name = "N", value_parser = values::count::<u32>, default_value_t = DEFAULT.login_rate.burst)]
    max_login_burst: u32,
    /// Likewise, from one client address
    #[arg(long, value_name = "N", value_parser = values::count::<u32>, default_value_t = DEFAULT.address_login_rate.per_second)]
    max_address_login_rate: u32,
    /// How many of those may come at once
    #[arg(long, value_name = "N", value_parser = values::count::<u32>, default_value_t = DEFAULT.address_login_rate.burst)]
    max_address_login_burst: u32,
    /// The new devices and guests that one client address may have in a second
    #[arg(long, value_name = "N", value_parser = values::count::<u32>, default_value_t = DEFAULT.enrolment_rate.per_second)]
    max_enrolment_rate: u32,
    /// How many of those may come at once
    #[arg(long, value_name = "N", value_parser = values::count::<u32>, default_value_t = DEFAULT.enrolment_rate.burst)]
    max_enrolment_burst: u32,
    /// The most sockets on a node that have yet to log in
    #[arg(long, value_name = "N", value_parser = values::count::<usize>, default_value_t = DEFAULT.pending)]
    max_pending: usize,
    /// Likewise, from one client address
    #[arg(long, value_name = "N", value_parser = values::count::<usize>, default_value_t = DEFAULT.address_pending)]
    max_address_pending: usize,
    /// The most connections of one identity, across the cluster
    #[arg(long, value_name = "N", value_parser = values::count::<u32>, default_value_t = DEFAULT.identity_connections)]
    max_identity_connections: u32,
    /// What a node holds for spools, up to 256MiB; past half of it, the node takes no logins
    #[arg(long, value_name = "SIZE", value_parser = values::held_size, default_value = show_size(DEFAULT.held_bytes))]
    max_held: usize,
    /// The most targets in one send
    #[arg(long, value_name = "N", value_parser = values::count::<usize>, default_value_t = DEFAULT.targets_per_send)]
    max_targets: usize,
    /// The most messages in one mailbox
    #[arg(long, value_name = "N", value_parser = values::count::<u64>, default_value_t = DEFAULT.mailbox_messages)]
    max_mailbox_messages: u64,
    /// The most bytes in one mailbox
    #[arg(long, value_name = "SIZE", value_parser = values::size, default_value = show_size(DEFAULT.mailbox_bytes as usize))]
    max_mailbox_bytes: usize,
    /// What one identity's messages may take in other clients' mailboxes
    #[arg(long, value_name = "SIZE", value_parser = values::size, default_value = show_size(DEFAULT.sent_mail_bytes as usize))]
    max_sent_mail: usize,
    /// The longest that a message may wait in a mailbox
    #[arg(long, value_name = "TIME", value_parser = values::period, default_value = show_time(DEFAULT.mailbox_time))]
    max_ttl: Duration,
    /// How long a confirmation or a reply is awaited, where the call has no deadline
    #[arg(long, value_name = "TIME", value_parser = values::period, default_value = show_time(DEFAULT.confirm_time))]
    confirm_time: Duration,
    /// The most messages in one topic's history
    #[arg(long, value_name = "N", value_parser = values::count::<u64>, default_value_t = DEFAULT.history_messages)]
    max_history_messages: u64,
    /// The most bytes in one topic's history
    #[arg(long, value_name = "SIZE", value_parser = values::size, default_value = show_size(DEFAULT.history_bytes as usize))]
    max_history_bytes: usize,
    /// How long a topic's history outlasts its last message
    #[arg(long, value_name = "TIME", value_parser = values::period, default_value = show_time(DEFAULT.history_time))]
    history_time: Duration,
    /// The most topics that one connection may subscribe to
    #[arg(long, value_name = "N", value_parser = values::count::<usize>, default_value_t = DEFAULT.subscriptions)]
    max_subscriptions: usize,
    /// How many changes a presence watcher may be behind, beyond one for each client that it sees
    #[arg(long, value_name = "N", value_parser = values::count::<u32>, default_value_t = DEFAULT.watch_backlog as u32)]
    max_watch_backlog: u32,
    /// The most contacts, delegations, groups or observers of one LIME identity, and members of a group
    #[arg(long, value_name = "N", value_parser = values::count::<usize>, default_value_t = DEFAULT.list_items)]
    max_list_items: usize,
    /// The most bytes in one such list
    #[arg(long, value_name = "SIZE", value_parser = values::size, default_value = show_size(DEFAULT.list_bytes))]
    max_list_bytes: usize,
    /// The most LIME groups that one identity may have made
    #[arg(long, value_name = "N", value_parser = values::count::<usize>, default_value_t = DEFAULT.groups)]
    max_groups: usize,
    /// How long a MatsSocket session outlasts its socket
    #[arg(long, value_name = "TIME", value_parser = values::seconds, default_value = show_time(DEFAULT.session_time))]
    session_time: Duration,
    /// The most MatsSocket sessions of one user, attached or not
    #[arg(long, value_name = "N", value_parser = values::count::<usize>, default_value_t = DEFAULT.sessions_per_user)]
    max_sessions: usize,
    /// How deeply the JSON in a client's frame may nest
    #[arg(long, value_name = "N", value_parser = values::count::<usize>, default_value_t = DEFAULT.json_depth)]
    max_json_depth: usize,
    /// The most events in one service's spool
    #[arg(long, value_name = "N", value_parser = values::count::<u64>, default_value_t = DEFAULT.spool_messages)]
    max_spool_messages: u64,
    /// The most bytes in one service's spool
    #[arg(long, value_name = "SIZE", value_parser = values::size, default_value = show_size(DEFAULT.spool_bytes as usize))]
    max_spool_bytes: usize,
    /// How often an event goes to a consumer before it becomes a dead letter
    #[arg(long, value_name = "N", value_parser = values::count::<u32>, default_value_t = DEFAULT.delivery_attempts)]
    max_attempts: u32,
    /// How long a consumer may hold an event without settling it
    #[arg(long, value_name = "TIME", value_parser = values::period, default_value = show_time(DEFAULT.settle_time))]
    settle_time: Duration,
    /// How long a node or a consumer counts as alive after it was last heard of
    #[arg(long, value_name = "TIME", value_parser = values::seconds, default_value = show_time(DEFAULT.lease))]
    lease: Duration,
}

impl From<&LimitFlags> for Limits {
    fn from(flags: &LimitFlags) -> Self {
        Self {
            body_bytes: flags.max_body,
            login_frame_bytes: flags.max_login_frame,
            login_time: flags.login_time,
            unwritten_bytes: flags.max_unwritten,
            write_stall: flags.write_stall,
            message_rate: Rate {
                per_second: flags.max_message_rate,
                burst: flags.max_message_burst,
            },
            login_rate: Rate { per_second: flags.max_login_rate, burst: flags.max_login_burst },
            address_login_rate: Rate {
                per_second: flags.max_address_login_rate,
                burst: flags.max_address_login_burst,
            },
            enrolment_rate: Rate {
                per_second: flags.max_enrolment_rate,
                burst: flags.max_enrolment_burst,
            },
            pending: flags.max_pending,
            address_pending: flags.max_address_pending,
            identity_connections: flags.max_identity_connections,
            held_bytes: flags.max_held,
            sent_mail_bytes: flags.max_sent_mail as u64,
            targets_per_send: flags.max_targets,
            mailbox_messages: flags.max_mailbox_messages,
            mailbox_bytes: flags.max_mailbox_bytes as u64,
            mailbox_time: flags.max_ttl,
            confirm_time: flags.confirm_time,
            history_messages: flags.max_history_messages,
            history_bytes: flags.max_history_bytes as u64,
            history_time: flags.history_time,
            subscriptions: flags.max_subscriptions,
            watch_backlog: flags.max_watch_backlog as usize,
            list_items: flags.max_list_items,
            list_bytes: flags.max_list_bytes,
            groups: flags.max_groups,
            session_time: flags.session_time,
            sessions_per_user: flags.max_sessions,
            json_depth: flags.max_json_depth,
            spool_messages: flags.max_spool_messages,
            spool_bytes: flags.max_spool_bytes as u64,
            delivery_attempts: flags.max_attempts,
            settle_time: flags.settle_time,
            lease: flags.lease,
        }
    }
}
