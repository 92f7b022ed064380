//! MPEG-TS in RTP packets (RFC 2250), as HDMI encoders send it.

use bytes::Bytes;
use futures_util::{Stream, stream};

use super::session::Session;
use crate::{decode::LastGap, domain::Result};

/// The stream counts its own cells only to 16, and so would overlook some losses. `gap` is told of all.
pub fn bytes_of(session: Session, gap: LastGap) -> impl Stream<Item = Result<Bytes>> {
    stream::try_unfold((session, gap, 0), async |(mut session, gap, offset)| {
        let packet = session.next_packet().await?;
        if packet.follows_loss {
            gap.is_at(offset);
        }
        let end = offset + packet.payload.len() as u64;
        Ok(Some((packet.payload, (session, gap, end))))
    })
}
