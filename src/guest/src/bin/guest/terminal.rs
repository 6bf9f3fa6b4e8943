//! Terminal modes, from SSH's opcodes (RFC 4254, section 8, and RFC 8160) to Linux's bits.

use crate::sys::Modes;

/// Opcodes of special characters, and the index of each.
#[rustfmt::skip]
const CHARACTERS: [(u8, usize); 14] = [
    (1, 0), (2, 1), (3, 2), (4, 3), (5, 4), (6, 11), (7, 16), (8, 8), (9, 9), (10, 10), (12, 12),
    (13, 14), (14, 15), (18, 13),
];

#[rustfmt::skip]
const INPUT: [(u8, u32); 13] = [
    (30, 0o4), (31, 0o10), (32, 0o20), (33, 0o40), (34, 0o100), (35, 0o200), (36, 0o400),
    (37, 0o1000), (38, 0o2000), (39, 0o4000), (40, 0o10000), (41, 0o20000), (42, 0o40000),
];

#[rustfmt::skip]
const LOCAL: [(u8, u32); 13] = [
    (50, 0o1), (51, 0o2), (52, 0o4), (53, 0o10), (54, 0o20), (55, 0o40), (56, 0o100), (57, 0o200),
    (58, 0o400), (59, 0o100000), (60, 0o1000), (61, 0o4000), (62, 0o40000),
];

#[rustfmt::skip]
const OUTPUT: [(u8, u32); 6] = [
    (70, 0o1), (71, 0o2), (72, 0o4), (73, 0o10), (74, 0o20), (75, 0o40),
];

/// Applies what a client asked for. Speeds and parity mean nothing to a pseudo-terminal.
pub fn apply(modes: &mut Modes, asked: &[(u8, u32)]) {
    for &(opcode, value) in asked {
        if let Some(index) = find(&CHARACTERS, opcode) {
            // SSH disables a character with 255, and Linux with 0.
            modes.characters[index] = if value < 255 { value as u8 } else { 0 };
        }
        for (table, flags) in [
            (&INPUT[..], &mut modes.input),
            (&LOCAL[..], &mut modes.local),
            (&OUTPUT[..], &mut modes.output),
        ] {
            match find(table, opcode) {
                Some(bit) if value == 0 => *flags &= !bit,
                Some(bit) => *flags |= bit,
                None => {}
            }
        }
    }
}

fn find<T: Copy>(table: &[(u8, T)], opcode: u8) -> Option<T> {
    table.iter().find(|row| row.0 == opcode).map(|row| row.1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn opcodes_set_and_clear_the_bits_that_the_c_library_names() {
        let mut modes = Modes {
            local: libc::ECHO | libc::ISIG,
            characters: [1; 19],
            ..Modes::default()
        };
        let asked = [(3, 8), (1, 255), (53, 0), (42, 1), (72, 1), (128, 9600)];
        apply(&mut modes, &asked);
        assert_eq!(modes.characters[libc::VERASE], 8);
        assert_eq!(modes.characters[libc::VINTR], 0);
        assert_eq!(modes.local, libc::ISIG);
        assert_eq!(modes.input, libc::IUTF8);
        assert_eq!(modes.output, libc::ONLCR);
    }
}
