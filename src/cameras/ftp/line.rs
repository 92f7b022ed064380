//! libunftp holds a command in memory however long it is, and can hang on one that comes during a
//! transfer. It wants the socket itself, so the kernel's own view of that is watched instead.

use std::{net::Shutdown, os::fd::AsRawFd, time::Duration};

use socket2::Socket;
use tokio::time;

const ESTABLISHED: u8 = 1;
const LONGEST_COMMAND: u64 = 64 << 10;
const LOOK_EVERY: Duration = Duration::from_millis(100);

/// A second handle on a control connection. Dropping it hangs up.
pub struct Line(pub Socket);

impl Line {
    /// Ends once far more has come without a reply than any command needs, or `grace` after the
    /// camera has hung up.
    pub async fn gone_bad(&self, grace: Duration) {
        // A small window limits what can arrive between two looks.
        let _ = self.0.set_recv_buffer_size(4096);
        let (mut last_sent, mut answered) = (0, 0);
        loop {
            let libc::tcp_info {
                tcpi_bytes_acked: sent,
                tcpi_bytes_received: received,
                tcpi_state,
                ..
            } = self.info();
            if tcpi_state != ESTABLISHED {
                return time::sleep(grace).await;
            }
            if std::mem::replace(&mut last_sent, sent) != sent {
                answered = received;
            }
            if received - answered > LONGEST_COMMAND {
                return;
            }
            time::sleep(LOOK_EVERY).await;
        }
    }

    #[expect(unsafe_code, reason = "no crate in use reads TCP_INFO")]
    fn info(&self) -> libc::tcp_info {
        let mut length = size_of::<libc::tcp_info>() as libc::socklen_t;
        // SAFETY: zeros are a valid `tcp_info`, and the kernel writes at most `length` bytes of it.
        unsafe {
            let mut info: libc::tcp_info = std::mem::zeroed();
            let (socket, target) = (self.0.as_raw_fd(), (&raw mut info).cast());
            libc::getsockopt(socket, libc::IPPROTO_TCP, libc::TCP_INFO, target, &mut length);
            info
        }
    }
}

impl Drop for Line {
    fn drop(&mut self) {
        let _ = self.0.shutdown(Shutdown::Both);
    }
}
