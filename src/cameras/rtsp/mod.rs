//! Reading an RTSP stream.

mod description;
mod jpeg;
mod line;
mod messages;
mod numbering;
mod reordering;
mod rhythm;
mod rtcp;
mod rtp;
mod session;
mod transport_stream;
mod udp;
mod video;

use std::convert::Infallible;

use self::{
    jpeg::JpegAssembly, rhythm::Rhythm, rtp::Packet, session::Session, video::VideoAssembly,
};
use super::puller::Puller;
use crate::{
    decode::{CodedFrame, Coding, Framer, LastGap, Loss},
    domain::{Error, Kind, Result},
};

/// Puts frames together from the packets that they were cut into.
enum Assembly {
    Video(VideoAssembly),
    Jpeg(JpegAssembly),
}

impl Puller {
    pub(super) async fn read_rtsp(&self) -> Result<Infallible> {
        let mut session = self.patiently(Session::play(&self.camera)).await?;
        let track = &session.track;
        let Some(coding) = track.coding else {
            let gap = LastGap::default();
            return self
                .read_container(transport_stream::bytes_of(session, gap.clone()), gap)
                .await;
        };
        let mut framer = Framer::new(coding);
        framer.packet(&track.parameters);
        let mut assembly = match coding {
            Coding::Pictures => Assembly::Jpeg(JpegAssembly::new(track.size)),
            coding => Assembly::Video(VideoAssembly::new(coding)),
        };
        let mut rhythm = Rhythm::default();
        loop {
            let mut loss = None;
            let passing_on = self.pass_on_frame(
                &mut session,
                &mut assembly,
                &mut framer,
                &mut rhythm,
                &mut loss,
            );
            let outcome = self.patiently(passing_on).await;
            outcome.map_err(|error| if loss.is_some() { blamed_on_loss(error) } else { error })?;
        }
    }

    /// Ends once the inbox has taken a frame.
    async fn pass_on_frame(
        &self,
        session: &mut Session<'_>,
        assembly: &mut Assembly,
        framer: &mut Framer,
        rhythm: &mut Rhythm,
        loss: &mut Option<Loss>,
    ) -> Result<()> {
        let mut was_taken = false;
        while !was_taken {
            let packet = session.next_packet().await?;
            if packet.follows_loss {
                *loss = Some(Loss::Before);
                // What follows is smeared. By TCP it is still shown, as the numbers may just be odd.
                if session.is_by_udp() {
                    self.inbox.cut();
                }
            }
            for frame in assembly.add(&packet) {
                if let Some(bytes) = framer.packet(&frame) {
                    let is_key = framer.coding.is_key(&bytes);
                    if rhythm.has_skipped_key_frame(packet.timestamp, is_key) {
                        *loss = Some(Loss::Before);
                    }
                    if self.inbox.push(framer.coding, CodedFrame { bytes, loss: *loss }, is_key) {
                        (was_taken, *loss) = (true, None);
                    }
                }
            }
        }
        Ok(())
    }
}

fn blamed_on_loss(error: Error) -> Error {
    if error.kind != Kind::Stalled {
        return error;
    }
    Kind::Stalled.because(format!(
        "{error}, since packets get lost; check the network, or lower the camera's bit rate"
    ))
}

impl Assembly {
    /// Returns the frames that `packet` completes.
    fn add(&mut self, packet: &Packet) -> Vec<Vec<u8>> {
        match self {
            Self::Video(video) => video.add(packet),
            Self::Jpeg(jpeg) => jpeg.add(packet).into_iter().collect(),
        }
    }
}
