// A fake 8-channel SoapySDR driver. Sample n of channel c is n + jc, at 1 MHz, at most 100 to a read.
// The argument `script` says what the first reads do: r read, t time out, o overflow and lose 500 samples,
// s lose 500 samples without a word, a read and then lose 500, e fail. Later reads time out.
// g reads with a wild timestamp, b with one that is 300 samples late, and j sets the clock far ahead.
// With `clock=frozen` the timestamp never moves. `log` names a file that gets a line for each setting.
// With `clock=no` there are no timestamps. With them, the channels start only on a timed command.
#include <SoapySDR/Device.hpp>
#include <SoapySDR/Registry.hpp>
#include <algorithm>
#include <complex>
#include <fstream>
#include <stdexcept>
using namespace SoapySDR;

struct Fake : Device {
  std::string script;
  bool clock, frozen;
  std::ofstream log;
  double carrier = 0;
  long long position = 0, epoch = 1700000000000000000LL;
  size_t calls = 0;
  std::vector<size_t> channels;

  explicit Fake(Kwargs args)
      : script(args["script"]), clock(args["clock"] != "no"), frozen(args["clock"] == "frozen"), log(args["log"]) {}
  template <class T>
  void note(const char* setting, const size_t channel, const T& value) {
    if (!channel) log << setting << "=" << value << std::endl;
  }
  bool hasGainMode(const int, const size_t) const override { return true; }
  void setGainMode(const int, const size_t c, const bool on) override { note("agc", c, on); }
  bool hasDCOffsetMode(const int, const size_t) const override { return true; }
  void setDCOffsetMode(const int, const size_t c, const bool on) override { note("dc", c, on); }
  void setFrequency(const int, const size_t c, const double hz, const Kwargs&) override {
    note("frequency", c, carrier = std::min(hz, 6e9));
  }
  double getFrequency(const int, const size_t) const override { return carrier; }
  std::vector<std::string> listClockSources() const override { return {"internal", "external"}; }
  void setClockSource(const std::string& name) override { note("clock", 0, name); }
  void setTimeSource(const std::string& name) override { note("time", 0, name); }
  void setHardwareTime(const long long, const std::string& what) override { note("zero_on", 0, what); }
  ArgInfoList getStreamArgsInfo(const int, const size_t) const override {
    ArgInfo info;
    info.key = "alignPhase";
    return {info};
  }
  size_t getNumChannels(const int) const override { return 8; }
  bool hasHardwareTime(const std::string&) const override { return clock; }
  double getSampleRate(const int, const size_t) const override { return 1e6; }
  void setGain(const int, const size_t c, const double gain) override {
    if (gain > 70) throw std::runtime_error("gain out of range");
    note("gain", c, gain);
  }
  Stream* setupStream(const int, const std::string&, const std::vector<size_t>& wanted, const Kwargs& args) override {
    note("stream", 0, KwargsToString(args));
    channels = wanted;
    return reinterpret_cast<Stream*>(this);
  }
  int activateStream(Stream*, const int flags, const long long, const size_t) override {
    return bool(flags & SOAPY_SDR_HAS_TIME) == clock ? 0 : SOAPY_SDR_STREAM_ERROR;
  }
  int readStream(Stream*, void* const* buffers, const size_t wanted, int& flags, long long& ns, const long) override {
    const char step = calls < script.size() ? script[calls++] : 't';
    if (step == 't') return SOAPY_SDR_TIMEOUT;
    if (step == 'e') return SOAPY_SDR_STREAM_ERROR;
    if (step == 'o' || step == 's') position += 500;
    if (step == 'o') return SOAPY_SDR_OVERFLOW;
    const size_t count = std::min<size_t>(wanted, 100);
    for (size_t c = 0; c < channels.size(); c++)
      for (size_t i = 0; i < count; i++)
        static_cast<std::complex<float>*>(buffers[c])[i] = {float(position + i), float(channels[c])};
    flags = (clock ? SOAPY_SDR_HAS_TIME : 0) | (step == 'a' ? SOAPY_SDR_END_ABRUPT : 0);
    if (step == 'j') epoch += 1000000000000000LL;
    ns = frozen ? 0 : step == 'g' ? 0x1234432112344321LL : epoch + 1000 * (position + 300 * (step == 'b'));
    position += count + (step == 'a' ? 500 : 0);
    return count;
  }
};

static Registry entry(
    "fake", [](const Kwargs& args) { return KwargsList{args}; },
    [](const Kwargs& args) -> Device* { return new Fake(args); }, SOAPY_SDR_ABI_VERSION);
