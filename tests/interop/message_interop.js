import { assertEquals } from "@std/assert";
import fc from "fast-check";
import { build, trees, typed } from "../support/message.js";
import { fromLatin1, latin1 } from "../support/multipart.js";
import { succeed } from "../support/process.js";

// Reads `[type, body, tree]` lists. For each, prints the tree that it finds in
// our body, and its own `type, body` for the tree.
const PERL = `
  use strict; use JSON::PP; use HTTP::Request; use HTTP::Response;
  sub bytes { my $text = shift; utf8::downgrade($text); $text }
  sub shape {
    my $m = shift; my @parts = $m->parts;
    my @line = $m->isa("HTTP::Request") ? ($m->method, "" . $m->uri)
      : $m->isa("HTTP::Response") ? ("" . $m->code) : ();
    [\\@line, scalar $m->content_type, scalar $m->header("x-note"),
      @parts ? [map { shape($_) } @parts] : $m->content];
  }
  sub build {
    my $tree = shift; my ($line, $content) = @$tree{"line", "content"};
    my $headers = [map { bytes($_) } %{$tree->{headers}}];
    my $m = !$line ? HTTP::Message->new($headers)
      : $line->{url} ? HTTP::Request->new(@$line{"method", "url"}, $headers)
      : HTTP::Response->new($line->{status}, undef, $headers);
    ref $content ? $m->parts([map { build($_) } @$content]) : $m->content(bytes($content));
    $m->content; $m;
  }
  my $json = JSON::PP->new->ascii; local $/; binmode STDIN, ":utf8";
  print $json->encode([map {
    my ($type, $body, $tree) = @$_; my $own = build($tree);
    [shape(HTTP::Message->new(["Content-Type" => $type], bytes($body))),
      scalar $own->header("content-type"), $own->content];
  } @{$json->decode(<STDIN>)}]);`;

function shape(message) {
  const parts = message.parts().map(shape);
  return [
    [message.method, message.url, message.status].filter(Boolean).map(String),
    message.headers.get("content-type").split(";")[0],
    message.headers.get("x-note"),
    parts.length > 0 ? parts : fromLatin1(message.body),
  ];
}

/** Perl knows no application/http, and trims some line ends around bodies. */
function forPerl({ headers, content, line }) {
  const type = headers["content-type"].replace("application/", "message/");
  return {
    line,
    headers: { ...headers, "content-type": type },
    content: Array.isArray(content) ? content.map(forPerl) : `<${content}>`,
  };
}

Deno.test("Perl's HTTP::Message and ours read each other's trees", async () => {
  const samples = fc.sample(trees, { seed: 5, numRuns: 300 }).map(forPerl);
  const ours = samples.map(build);
  const input = JSON.stringify(ours.map((message, index) => [
    message.headers.get("content-type"),
    fromLatin1(message.body),
    samples[index],
  ]));
  const { stdout } = await succeed("/usr/bin/perl", ["-e", PERL], { input });
  const answers = JSON.parse(stdout);
  assertEquals(answers.length, samples.length);
  for (const [index, [read, type, body]] of answers.entries()) {
    const expected = shape(ours[index]).with(2, null);
    assertEquals(read, expected, "Perl reads ours");
    assertEquals(shape(typed(type, latin1(body))), expected, "we read Perl's");
  }
});
