//! Channel clients in processes of their own, which come back on another node when theirs dies.
//!
//! A process prints its clients' names once they are all in, and then its [`Tally`] for each line that
//! it reads.

use std::ops::Range;
use std::process::Stdio;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines, stdin};
use tokio::process::{Child, ChildStdout, Command};
use tokio::time::sleep;

use crate::audience::{PATIENCE, Progress, body_in};
use crate::client::Socket;
use crate::systems::log_in_device;

pub struct Crowd(Vec<(Child, Lines<BufReader<ChildStdout>>)>);

#[derive(Debug, Default, Deserialize, Serialize)]
pub struct Tally {
    pub logins: u64,
    pub received: u64,
}

impl Crowd {
    /// Client `n` begins on node `n`, counting round.
    pub async fn gather(urls: &[String], size: usize) -> Result<(Self, Vec<String>)> {
        let (mut crowd, mut names) = (Self(Vec::new()), Vec::new());
        for first in (0..size).step_by(PER_PROCESS) {
            let mut command = Command::new(std::env::current_exe()?);
            command
                .args(["crowd", &first.to_string(), &PER_PROCESS.min(size - first).to_string()])
                .args(urls);
            let mut child =
                command.stdin(Stdio::piped()).stdout(Stdio::piped()).kill_on_drop(true).spawn()?;
            let mut lines = BufReader::new(child.stdout.take().context("no output")?).lines();
            names.extend(read::<Vec<String>>(&mut lines).await?);
            crowd.0.push((child, lines));
        }
        Ok((crowd, names))
    }

    pub async fn until(&mut self, is_done: impl Fn(&Tally) -> bool) -> Result<()> {
        let deadline = Instant::now() + 2 * PATIENCE;
        loop {
            let mut total = Tally::default();
            for (child, lines) in &mut self.0 {
                child.stdin.as_mut().context("no input")?.write_all(b"\n").await?;
                let Tally { logins, received } = read(lines).await?;
                total =
                    Tally { logins: total.logins + logins, received: total.received + received };
            }
            if is_done(&total) {
                return Ok(());
            }
            ensure!(Instant::now() < deadline, "the clients got no further than {total:?}");
            sleep(Duration::from_millis(10)).await;
        }
    }
}

async fn read<T: DeserializeOwned>(lines: &mut Lines<BufReader<ChildStdout>>) -> Result<T> {
    Ok(serde_json::from_str(&lines.next_line().await?.context("a process of clients has failed")?)?)
}

struct Shared {
    urls: Vec<String>,
    progress: Progress,
    logins: AtomicU64,
}

pub async fn serve(indices: Range<usize>, urls: Vec<String>) -> Result<()> {
    let shared =
        Arc::new(Shared { urls, progress: Progress::default(), logins: AtomicU64::new(0) });
    let join = async |index: usize| {
        let mut socket = Socket::connect(&shared.urls[index % shared.urls.len()], None).await?;
        let (name, credentials) = log_in_device(&mut socket, "v1", "").await?;
        tokio::spawn(attend(shared.clone(), index, socket, credentials));
        anyhow::Ok(name)
    };
    let names: Vec<_> = stream::iter(indices).map(join).buffered(64).try_collect().await?;
    println!("{}", serde_json::to_string(&names)?);
    let mut questions = BufReader::new(stdin()).lines();
    while questions.next_line().await?.is_some() {
        shared.progress.reaches(0).await?;
        let tally = Tally {
            logins: shared.logins.load(Ordering::Relaxed),
            received: shared.progress.received(),
        };
        println!("{}", serde_json::to_string(&tally)?);
    }
    Ok(())
}

async fn attend(shared: Arc<Shared>, index: usize, mut socket: Socket, credentials: String) {
    loop {
        shared.logins.fetch_add(1, Ordering::Relaxed);
        while let Ok(frame) = socket.next().await {
            if let Err(error) =
                shared.progress.arrive(Some(index), &body_in(&frame).unwrap_or(frame))
            {
                return shared.progress.fail(error);
            }
        }
        drop(socket);
        socket = loop {
            // As behind a balancer that has noticed the first node's death.
            let url = &shared.urls[rand::random_range(1..shared.urls.len())];
            if let Ok(mut socket) = Socket::connect(url, None).await
                && log_in_device(&mut socket, "v1", &credentials).await.is_ok()
            {
                break socket;
            }
            sleep(Duration::from_millis(rand::random_range(100..500))).await;
        };
    }
}

const PER_PROCESS: usize = 15_000;
