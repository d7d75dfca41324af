//! Reading the nodes' leases into the roster.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::Mutex;
use tokio::time::sleep;
use trunkline_runtime::OutageLog;
use trunkline_store::{Epoch, StoreError, Survey};

use super::link::fail;
use crate::Router;

pub(crate) struct Surveyor(Mutex<State>);

struct State {
    last_began: Option<Instant>,
    /// The epoch in which this router's services were last declared.
    declared_in: Option<Epoch>,
    outage: OutageLog,
}

impl Default for Surveyor {
    fn default() -> Self {
        Self(Mutex::new(State {
            last_began: None,
            declared_in: None,
            outage: OutageLog::new("reading the store"),
        }))
    }
}

pub(crate) async fn keep_surveying(router: Arc<Router>) {
    loop {
        let is_reachable = router.roster.read().epoch().is_some();
        sleep(if is_reachable { router.config.limits.get().lease / 12 } else { RETRY_PAUSE }).await;
        router.survey(Instant::now()).await;
    }
}

impl Router {
    /// Brings the roster up to date as of `since` or later. Callers that come together share one
    /// reading.
    pub(crate) async fn survey(&self, since: Instant) {
        let mut state = self.surveyor.0.lock().await;
        if state.last_began.is_some_and(|began| began >= since) {
            return;
        }
        let began = *state.last_began.insert(Instant::now());
        let result = self.read_leases(&mut state.declared_in).await;
        self.metrics.store_time.observe(began.elapsed().as_secs_f64());
        self.metrics.store_up.set(result.is_ok().into());
        let Some(survey) = state.outage.observe(result) else {
            return self.roster.write().handle_survey_failure();
        };

        let dead = self.roster.write().handle_survey(survey, Instant::now());
        for peer in dead {
            tracing::info!(node = %peer.id, "a node has gone");
            fail(peer.bury());
            self.watchers_see_death(&peer.id);
        }
    }

    async fn read_leases(&self, declared_in: &mut Option<Epoch>) -> Result<Survey, StoreError> {
        let survey = self.store.survey().await?;
        if *declared_in != Some(survey.epoch) {
            for service in &self.config.services {
                self.store.declare(service).await?;
            }
            *declared_in = Some(survey.epoch);
        }
        Ok(survey)
    }
}

const RETRY_PAUSE: Duration = Duration::from_millis(250);
