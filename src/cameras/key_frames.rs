//! Analysing a key frame by itself, and making up for the frames that a resting camera passed over.

use std::{sync::Arc, time::Duration};

use super::{
    puller::{Decoded, Puller},
    status::Mode,
    thinning::{KeyFrame, Stretch},
};
use crate::{
    domain::Result,
    ingest::{Examined, Watch},
    rules::Sampling,
};

/// Rules take a longer gap between frames for a time in which nothing looked.
const STEP_AT_REST: Duration = Duration::from_secs(1);

impl Puller {
    pub(super) async fn look_at_key_frame(
        &self,
        watch: &mut Watch,
        key_frame: KeyFrame,
        due_frames: u64,
    ) -> Result<Decoded> {
        let KeyFrame { coding, packet, arrived, before } = key_frame;
        let decoding = self.ingest.key_frame(&mut watch.feed, coding, packet, self.priority());
        let Some(frame) = decoding.await? else {
            self.inbox.give_up_thinning();
            return Ok(Decoded::NeedsMorePackets);
        };
        let mut examined = self.ingest.examine(watch, &self.camera, Arc::new(frame), true).await?;
        match before {
            None => {
                examined.sampling = Sampling::KeyFramesOnly;
                self.monitor.set_mode(Mode::KeyFrames);
                self.monitor.skipped(due_frames.saturating_sub(1));
            }
            Some(before) if watch.sees_no_change_in(&examined) => {
                self.monitor.set_mode(Mode::Resting);
                self.stand_in(watch, &examined, &before).await?;
            }
            Some(before) => {
                self.inbox.allow_rest(false);
                self.catch_up(watch, before).await?;
            }
        }
        self.conclude(watch, examined, arrived).await?;
        Ok(Decoded::Analysed)
    }

    /// Nothing has changed, so the rules are shown this frame in place of those that came before it.
    async fn stand_in(
        &self,
        watch: &mut Watch,
        examined: &Examined,
        before: &Stretch,
    ) -> Result<()> {
        let mut next_step = None;
        for &(_, arrived) in &before.pieces {
            if next_step.is_none_or(|next_step| arrived >= next_step) {
                next_step = Some(arrived + STEP_AT_REST);
                let looked =
                    self.ingest.conclude(watch, &self.camera, examined.stand_in(), arrived);
                self.monitor.count_stored(&looked.await?);
            }
        }
        Ok(())
    }

    /// Analyses the frames that were due at rest, each with the time at which it arrived.
    pub(super) async fn catch_up(&self, watch: &mut Watch, before: Stretch) -> Result<()> {
        self.monitor.set_mode(Mode::Full);
        let priority = self.priority();
        for (packets, arrived) in before.pieces {
            let newest = self.ingest.newest_frame(&mut watch.feed, packets, &priority).await?;
            if let Some((frame, _)) = newest {
                self.look_at(watch, Arc::new(frame), arrived).await?;
            }
        }
        Ok(())
    }
}
