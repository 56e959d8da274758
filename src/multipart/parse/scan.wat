;; The delimiter search, 64 positions a turn. A position is a candidate if the
;; needle's first and last bytes are both in place, and only candidates are
;; compared in full. scan.ts puts the needle at address 0.
(module
  (memory (export "memory") 2)

  ;; Whether the whole needle is at $at, before a byte that a delimiter line
  ;; can go on with: a dash, or anything up to a space.
  (func $confirm (param $at i32) (param $length i32) (result i32)
    (local $done i32) (local $different i32) (local $next i32)
    (loop $blocks
      (local.set $different (i8x16.bitmask (i8x16.ne
        (v128.load (local.get $done))
        (v128.load (i32.add (local.get $at) (local.get $done))))))
      (if (i32.lt_u (i32.add (local.get $done) (i32.const 16)) (local.get $length)) (then
        (if (local.get $different) (then (return (i32.const 0))))
        (local.set $done (i32.add (local.get $done) (i32.const 16)))
        (br $blocks))))
    (local.set $next (i32.load8_u (i32.add (local.get $at) (local.get $length))))
    (i32.and
      (i32.ge_u
        (i32.ctz (local.get $different))
        (i32.sub (local.get $length) (local.get $done)))
      (i32.or
        (i32.eq (local.get $next) (i32.const 0x2d))
        (i32.le_u (local.get $next) (i32.const 0x20)))))

  ;; The first confirmed address from $at and before $end, or 0.
  (func $find (export "find")
    (param $at i32) (param $end i32) (param $length i32) (result i32)
    (local $first v128) (local $last v128) (local $tail i32)
    (local $a v128) (local $b v128) (local $c v128) (local $d v128)
    (local $candidates i64) (local $found i32)
    (local.set $first (v128.load8_splat (i32.const 0)))
    (local.set $last (v128.load8_splat (i32.sub (local.get $length) (i32.const 1))))
    (loop $turns
      (local.set $tail (i32.add (local.get $at) (i32.sub (local.get $length) (i32.const 1))))
      (local.set $a (v128.and
        (i8x16.eq (local.get $first) (v128.load (local.get $at)))
        (i8x16.eq (local.get $last) (v128.load (local.get $tail)))))
      (local.set $b (v128.and
        (i8x16.eq (local.get $first) (v128.load offset=16 (local.get $at)))
        (i8x16.eq (local.get $last) (v128.load offset=16 (local.get $tail)))))
      (local.set $c (v128.and
        (i8x16.eq (local.get $first) (v128.load offset=32 (local.get $at)))
        (i8x16.eq (local.get $last) (v128.load offset=32 (local.get $tail)))))
      (local.set $d (v128.and
        (i8x16.eq (local.get $first) (v128.load offset=48 (local.get $at)))
        (i8x16.eq (local.get $last) (v128.load offset=48 (local.get $tail)))))
      (if (v128.any_true (v128.or
          (v128.or (local.get $a) (local.get $b))
          (v128.or (local.get $c) (local.get $d))))
        (then
          (local.set $candidates (i64.or
            (i64.extend_i32_u (i32.or
              (i8x16.bitmask (local.get $a))
              (i32.shl (i8x16.bitmask (local.get $b)) (i32.const 16))))
            (i64.shl
              (i64.extend_i32_u (i32.or
                (i8x16.bitmask (local.get $c))
                (i32.shl (i8x16.bitmask (local.get $d)) (i32.const 16))))
              (i64.const 32))))
          (loop $each
            (local.set $found
              (i32.add (local.get $at) (i32.wrap_i64 (i64.ctz (local.get $candidates)))))
            (if (i32.ge_u (local.get $found) (local.get $end))
              (then (return (i32.const 0))))
            (if (call $confirm (local.get $found) (local.get $length))
              (then (return (local.get $found))))
            (local.set $candidates
              (i64.and (local.get $candidates) (i64.sub (local.get $candidates) (i64.const 1))))
            (br_if $each (i64.ne (local.get $candidates) (i64.const 0))))))
      (br_if $turns (i32.lt_u
        (local.tee $at (i32.add (local.get $at) (i32.const 64)))
        (local.get $end))))
    (i32.const 0))

  ;; The address after the next blank line, or 0 if a line first ends in a bare
  ;; LF or starts with a dash. scan.ts puts two LFs after the input.
  (func $findHeaderEnd (param $at i32) (result i32)
    (local $feeds i32) (local $feed i32)
    (loop $blocks
      (local.set $feeds (i8x16.bitmask
        (i8x16.eq (v128.load (local.get $at)) (i8x16.splat (i32.const 0x0a)))))
      (if (local.get $feeds) (then (loop $lines
        (local.set $feed (i32.add (local.get $at) (i32.ctz (local.get $feeds))))
        (if (i32.or
            (i32.ne (i32.load8_u (i32.sub (local.get $feed) (i32.const 1))) (i32.const 0x0d))
            (i32.eq (i32.load8_u offset=1 (local.get $feed)) (i32.const 0x2d)))
          (then (return (i32.const 0))))
        (if (i32.eq (i32.load16_u offset=1 (local.get $feed)) (i32.const 0x0a0d))
          (then (return (i32.add (local.get $feed) (i32.const 3)))))
        (br_if $lines (local.tee $feeds
          (i32.and (local.get $feeds) (i32.sub (local.get $feeds) (i32.const 1))))))))
      (local.set $at (i32.add (local.get $at) (i32.const 16)))
      (br $blocks))
    (unreachable))

  ;; Finds a plain delimiter line and the tidy header after it, both before $end.
  ;; Gives their distances from $at in the high and low 16 bits, or 0.
  (func (export "findPart")
    (param $at i32) (param $end i32) (param $length i32) (result i32)
    (local $delimiter i32) (local $next i32)
    (local.set $delimiter (call $find (local.get $at) (local.get $end) (local.get $length)))
    (if (i32.eqz (local.get $delimiter)) (then (return (i32.const 0))))
    (local.set $next (i32.add (local.get $delimiter) (local.get $length)))
    ;; The needle starts at the LF, and a plain delimiter at the CR before it.
    (local.set $delimiter (i32.sub (local.get $delimiter) (i32.const 1)))
    (if (i32.or
        (i32.lt_u (local.get $delimiter) (local.get $at))
        (i32.ne (i32.load8_u (local.get $delimiter)) (i32.const 0x0d)))
      (then (return (i32.const 0))))
    (if (i32.ne (i32.load16_u (local.get $next)) (i32.const 0x0a0d))
      (then (return (i32.const 0))))
    (local.set $next (call $findHeaderEnd (i32.add (local.get $next) (i32.const 1))))
    (if (i32.ge_u (i32.sub (local.get $next) (i32.const 1)) (local.get $end))
      (then (return (i32.const 0))))
    (i32.or
      (i32.shl (i32.sub (local.get $delimiter) (local.get $at)) (i32.const 16))
      (i32.sub (local.get $next) (local.get $at)))))
