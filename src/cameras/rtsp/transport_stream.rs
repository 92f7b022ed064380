//! MPEG-TS in RTP packets (RFC 2250), as HDMI encoders send it.

use std::collections::HashSet;

use bytes::Bytes;
use futures_util::{Stream, stream};

use super::{rtp::Packet, session::Session};
use crate::domain::Result;

const CELL_BYTES: usize = 188;
const ERROR_FLAG: u8 = 0x80;

pub fn bytes_of(session: Session) -> impl Stream<Item = Result<Bytes>> {
    stream::try_unfold((session, LossMarks::default()), async |(mut session, mut marks)| {
        let bytes = marks.payload_of(&session.next_packet().await?);
        Ok(Some((bytes, (session, marks))))
    })
}

/// The stream counts its own cells only to 16, and so would overlook some losses. After one, the next
/// cell of each of its tracks is flagged as damaged.
#[derive(Default)]
struct LossMarks {
    /// The tracks that have been flagged since the last loss.
    flagged: Option<HashSet<[u8; 2]>>,
}

impl LossMarks {
    fn payload_of(&mut self, packet: &Packet) -> Bytes {
        if packet.follows_loss {
            self.flagged = Some(HashSet::new());
        }
        let Some(flagged) = &mut self.flagged else { return packet.payload.clone() };
        let mut payload = packet.payload.to_vec();
        for cell in payload.as_chunks_mut::<CELL_BYTES>().0 {
            if cell[0] == b'G' && flagged.insert([cell[1] & 0x1f, cell[2]]) {
                cell[1] |= ERROR_FLAG;
            }
        }
        payload.into()
    }
}
