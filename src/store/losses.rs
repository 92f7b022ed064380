//! Losses, which are problems until somebody dismisses them.

use super::{Store, Txn};
use crate::domain::{Kind, Loss, LossKind, Result, Topic};

impl Txn<'_> {
    /// Adds to the losses that nobody has dismissed. The first of its kind is logged.
    pub fn note_loss(&mut self, kind: LossKind, count: u64, cause: Option<String>) -> Result<()> {
        if count == 0 {
            return Ok(());
        }
        self.use_reserve();
        let mut losses: Vec<Loss> = self.view().setting(Loss::SETTING)?;
        let earlier = losses.extract_if(.., |loss| loss.kind == kind).next();
        let loss = Loss { kind, count: count + earlier.as_ref().map_or(0, |it| it.count), cause };
        if earlier.is_none() {
            let text = loss.to_string();
            self.on_commit(move || tracing::warn!("{text}"));
        }
        losses.push(loss);
        self.set(Loss::SETTING, &losses)
    }
}

impl Store {
    /// `topic` is as users see it.
    pub async fn dismiss_loss(&self, topic: String) -> Result<()> {
        let dismissing = self.write(move |txn| {
            txn.use_reserve();
            let mut losses: Vec<Loss> = txn.view().setting(Loss::SETTING)?;
            let dismissed =
                losses.extract_if(.., |it| Topic::Loss(it.kind).to_string() == topic).next();
            dismissed.ok_or_else(|| {
                Kind::NotFound
                    .because("there is no such loss; other problems go when they are mended")
            })?;
            txn.set(Loss::SETTING, &losses)
        });
        dismissing.await
    }
}
