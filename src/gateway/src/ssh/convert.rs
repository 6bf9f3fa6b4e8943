//! Converts signals and window sizes between SSH's form and the agent's.

use russh::Sig;
use tessera_node::client::WindowSize;

/// Linux's signals, from number 1.
const SIGNALS: [&str; 31] = [
    "HUP", "INT", "QUIT", "ILL", "TRAP", "ABRT", "BUS", "FPE", "KILL", "USR1", "SEGV", "USR2",
    "PIPE", "ALRM", "TERM", "STKFLT", "CHLD", "CONT", "STOP", "TSTP", "TTIN", "TTOU", "URG",
    "XCPU", "XFSZ", "VTALRM", "PROF", "WINCH", "IO", "PWR", "SYS",
];

pub fn window_size(columns: u32, rows: u32) -> WindowSize {
    let [columns, rows] = [columns, rows].map(|count| count.try_into().unwrap_or(u16::MAX));
    WindowSize { columns, rows }
}

pub fn signal_number(signal: &Sig) -> Option<u8> {
    let name = match signal {
        Sig::Custom(name) => name.clone(),
        // russh keeps its names private, and its variants are spelt the same.
        named => format!("{named:?}"),
    };
    let mut numbered = (1..).zip(SIGNALS);
    numbered
        .find(|(_, known)| *known == name)
        .map(|(number, _)| number)
}

pub fn signal_name(number: u8) -> Sig {
    let name = SIGNALS.get(usize::from(number).wrapping_sub(1));
    Sig::Custom(name.map_or_else(|| format!("{number}@tessera"), |name| name.to_string()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn signals_have_the_numbers_of_linux() {
        assert_eq!(signal_number(&Sig::TERM), Some(libc::SIGTERM as u8));
        assert_eq!(signal_number(&signal_name(12)), Some(libc::SIGUSR2 as u8));
        assert_eq!(signal_number(&signal_name(0)), None);
    }
}
