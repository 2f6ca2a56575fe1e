//! Lets one thread sleep until a time that others may change.

#[cfg(target_os = "linux")]
use std::os::fd::OwnedFd;
use std::{
    sync::{Condvar, Mutex, PoisonError},
    time::Instant,
};

#[cfg(target_os = "linux")]
use rustix::time::{
    Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec, timerfd_create,
    timerfd_settime,
};

use crate::support::sync::lock;

pub(super) enum Alarm {
    /// Changing the time does not wake the sleeper. That would take the processor from other
    /// workers just when an update has come.
    #[cfg(target_os = "linux")]
    Timer(OwnedFd),
    Portable(Mutex<Instant>, Condvar),
}

impl Default for Alarm {
    fn default() -> Self {
        #[cfg(target_os = "linux")]
        if let Ok(timer) = timerfd_create(TimerfdClockId::Monotonic, TimerfdFlags::CLOEXEC) {
            return Self::Timer(timer);
        }
        Self::portable()
    }
}

impl Alarm {
    fn portable() -> Self {
        Self::Portable(Mutex::new(Instant::now()), Condvar::new())
    }

    pub fn set(&self, time: Instant) {
        match self {
            #[cfg(target_os = "linux")]
            Self::Timer(timer) => {
                let left = time.saturating_duration_since(Instant::now());
                let setting = Itimerspec {
                    it_interval: Timespec::default(),
                    it_value: Timespec {
                        tv_sec: left.as_secs().cast_signed(),
                        // Zero would stop the timer.
                        tv_nsec: left.subsec_nanos().max(1).into(),
                    },
                };
                // It fails only for a setting that is out of range.
                let _ = timerfd_settime(timer, TimerfdTimerFlags::empty(), &setting);
            }
            Self::Portable(set_for, changed) => {
                *lock(set_for) = time;
                changed.notify_one();
            }
        }
    }

    /// Sleeps until the time that was last set. A signal can end it sooner.
    pub fn wait(&self) {
        match self {
            #[cfg(target_os = "linux")]
            Self::Timer(timer) => {
                let _ = rustix::io::read(timer, &mut [0; 8]);
            }
            Self::Portable(set_for, changed) => {
                let mut time = lock(set_for);
                while let Some(left) = time.checked_duration_since(Instant::now()) {
                    let waited = changed.wait_timeout(time, left);
                    (time, _) = waited.unwrap_or_else(PoisonError::into_inner);
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_sleeper_wakes_at_the_time_that_was_set_last_and_not_before() {
        for alarm in [Alarm::default(), Alarm::portable()] {
            alarm.set(Instant::now() - Duration::from_millis(1));
            alarm.wait();

            alarm.set(Instant::now() + Duration::from_secs(3600));
            std::thread::scope(|scope| {
                let sleeper = scope.spawn(|| {
                    alarm.wait();
                    Instant::now()
                });
                let time = Instant::now() + Duration::from_millis(30);
                alarm.set(time);
                assert!(sleeper.join().unwrap() >= time);
            });
        }
    }
}
