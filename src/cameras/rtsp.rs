//! Reading an RTSP stream.

use std::convert::Infallible;

use futures_util::StreamExt;
use retina::{
    client::{
        self, Credentials, Demuxed, InitialTimestampPolicy, PlayOptions, Session, SessionOptions,
        SetupOptions, TeardownPolicy,
    },
    codec::{CodecItem, FrameFormat, VideoFrame},
};

use super::puller::{Puller, closed};
use crate::{
    decode::Coding,
    domain::{Error, Result, Transport},
};

impl Puller {
    pub(super) async fn read_rtsp(&self) -> Result<Infallible> {
        let (mut session, coding) = self.patiently(self.play()).await?;
        loop {
            let frame = self.patiently(self.next_frame(&mut session)).await?;
            let is_key = frame.is_random_access_point() || coding == Coding::Pictures;
            self.inbox.push(coding, frame.into_data().into(), is_key);
        }
    }

    async fn play(&self) -> Result<(Demuxed, Coding)> {
        let failed = |error| self.cause(error);
        let login = self.camera.login().map(|(username, password)| Credentials {
            username: username.into(),
            password: password.into(),
        });
        let options = SessionOptions::default()
            .creds(login)
            .user_agent(concat!("camgate/", env!("CARGO_PKG_VERSION")).into())
            .teardown(TeardownPolicy::Auto);
        let mut session =
            Session::describe(self.camera.url.reveal().clone(), options).await.map_err(failed)?;

        let offered: Vec<_> = session.streams().iter().map(|it| it.encoding_name()).collect();
        let video = offered.iter().enumerate().find_map(|(index, name)| match *name {
            "h264" => Some((index, Coding::H264)),
            "h265" => Some((index, Coding::H265)),
            "jpeg" => Some((index, Coding::Pictures)),
            _ => None,
        });
        let (index, coding) = video.ok_or_else(|| {
            Error::invalid(format!("the stream has {offered:?}; set it to H.264, H.265 or JPEG"))
        })?;
        let transport = match self.camera.transport {
            Transport::Tcp => client::Transport::Tcp(Default::default()),
            Transport::Udp => client::Transport::Udp(Default::default()),
        };
        let setup = SetupOptions::default().transport(transport).frame_format(FrameFormat::SIMPLE);
        session.setup(index, setup).await.map_err(failed)?;
        // Frames are timed as they arrive, so a camera's word on its own clock need not hold.
        let play = PlayOptions::default().initial_timestamp(InitialTimestampPolicy::Ignore);
        Ok((session.play(play).await.and_then(Session::demuxed).map_err(failed)?, coding))
    }

    async fn next_frame(&self, session: &mut Demuxed) -> Result<VideoFrame> {
        loop {
            let item = session.next().await.ok_or_else(closed)?;
            if let CodecItem::VideoFrame(frame) = item.map_err(|error| self.cause(error))? {
                return Ok(frame);
            }
        }
    }

    /// After its first line, an error dumps what was sent and received.
    fn cause(&self, error: retina::Error) -> Error {
        match error.status_code().filter(|it| *it >= 300) {
            Some(status) => self.refusal(status),
            None => {
                Error::invalid(format!("{:.200}", error.to_string().lines().next().unwrap_or("")))
            }
        }
    }
}
