;; Escapes and unescapes JSON strings as UTF-8, 16 bytes a turn. Both loops copy
;; a whole block first, then mend the copy at each byte that needs it.
;;
;; json_string.ts fills two tables in memory:
;;   0     8 bytes for each byte value: its escape, with the length in the last
;;   1024  1 byte for each letter after a backslash: its meaning, or 0
(module
  (memory (export "memory") 128)

  (func $quotesOrBackslashes (param $block v128) (result v128)
    (v128.or
      (i8x16.eq (local.get $block) (i8x16.splat (i32.const 0x22)))
      (i8x16.eq (local.get $block) (i8x16.splat (i32.const 0x5c)))))

  ;; Gives the end of the output. 16 plain bytes must follow the input.
  (func (export "escape")
    (param $from i32) (param $end i32) (param $to i32) (result i32)
    (local $block v128) (local $base i32) (local $stops i32) (local $stop i32)
    (local $entry i32)
    (loop $blocks
      (local.set $base (local.get $from))
      (v128.store (local.get $to) (local.tee $block (v128.load (local.get $from))))
      (local.set $stops (i8x16.bitmask (v128.or
        (call $quotesOrBackslashes (local.get $block))
        (i8x16.lt_u (local.get $block) (i8x16.splat (i32.const 0x20))))))
      (if (local.get $stops) (then (loop $mend
        (local.set $stop (i32.add (local.get $base) (i32.ctz (local.get $stops))))
        (local.set $to (i32.add (local.get $to) (i32.sub (local.get $stop) (local.get $from))))
        (local.set $entry (i32.shl (i32.load8_u (local.get $stop)) (i32.const 3)))
        (i64.store (local.get $to) (i64.load (local.get $entry)))
        (local.set $to (i32.add (local.get $to) (i32.load8_u offset=7 (local.get $entry))))
        (local.set $from (i32.add (local.get $stop) (i32.const 1)))
        (v128.store (local.get $to) (v128.load (local.get $from)))
        (br_if $mend (local.tee $stops
          (i32.and (local.get $stops) (i32.sub (local.get $stops) (i32.const 1))))))))
      (local.set $base (i32.add (local.get $base) (i32.const 16)))
      (local.set $to (i32.add (local.get $to) (i32.sub (local.get $base) (local.get $from))))
      (br_if $blocks (i32.lt_u (local.tee $from (local.get $base)) (local.get $end))))
    (i32.sub (local.get $to) (i32.sub (local.get $from) (local.get $end))))

  ;; Gives the closing quote's place and the end of the output, or two zeros at
  ;; an escape that the table lacks. Two quotes must follow the input.
  (func (export "unescape") (param $from i32) (param $to i32) (result i32 i32)
    (local $block v128) (local $base i32) (local $stops i32) (local $stop i32)
    (local $byte i32)
    (loop $blocks
      (local.set $base (local.get $from))
      (v128.store (local.get $to) (local.tee $block (v128.load (local.get $from))))
      (local.set $stops (i8x16.bitmask (call $quotesOrBackslashes (local.get $block))))
      (if (local.get $stops) (then (loop $mend
        (local.set $stop (i32.add (local.get $base) (i32.ctz (local.get $stops))))
        (local.set $to (i32.add (local.get $to) (i32.sub (local.get $stop) (local.get $from))))
        (if (i32.eq (i32.load8_u (local.get $stop)) (i32.const 0x22))
          (then (return (local.get $stop) (local.get $to))))
        (local.set $byte (i32.load8_u offset=1024 (i32.load8_u offset=1 (local.get $stop))))
        (if (i32.eqz (local.get $byte)) (then (return (i32.const 0) (i32.const 0))))
        (i32.store8 (local.get $to) (local.get $byte))
        (local.set $to (i32.add (local.get $to) (i32.const 1)))
        (local.set $from (i32.add (local.get $stop) (i32.const 2)))
        (v128.store (local.get $to) (v128.load (local.get $from)))
        ;; The letter is spent too, though it may be a quote or a backslash.
        (br_if $mend (local.tee $stops (i32.and (local.get $stops)
          (i32.shl (i32.const -4) (i32.ctz (local.get $stops)))))))))
      (local.set $base (i32.add (local.get $base) (i32.const 16)))
      (if (i32.lt_u (local.get $from) (local.get $base)) (then
        (local.set $to (i32.add (local.get $to) (i32.sub (local.get $base) (local.get $from))))
        (local.set $from (local.get $base))))
      (br $blocks))
    (unreachable)))
