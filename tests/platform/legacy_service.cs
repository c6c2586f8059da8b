// Reads and writes the legacy pipe's messages with a real BinaryFormatter, for check_mono.py.
// Only the names of the assembly, the classes and their members are Skyline's.
using System;
using System.IO;
using System.Runtime.Serialization.Formatters.Binary;

namespace SkylineTool
{
    [Serializable]
    public class Version
    {
        public int Major { get; set; }
        public int Minor { get; set; }
        public int Build { get; set; }
        public int Revision { get; set; }
    }

    public class RemoteBase
    {
        [Serializable]
        class RemoteInvoke
        {
            public string MethodName { get; set; }
            public object[] Arguments { get; set; }
        }

        [Serializable]
        class RemoteResponse
        {
            public object ReturnValue { get; set; }
            public Exception Exception { get; set; }
        }

        public static void Nothing() { }
        public static string Join(string first, string second) { return first + second; }
        public static void Fail(string cause) { throw new InvalidDataException(cause); }

        public static Version Parse(string text)
        {
            var parts = new System.Version(text);
            return new Version { Major = parts.Major, Minor = parts.Minor, Revision = 57 };
        }

        // An exception as rich as they come: wrapped twice, with data of many kinds
        public static void FailDeeply(string cause)
        {
            var inner = new ArgumentOutOfRangeException("time", 2.5, cause);
            inner.Data["bytes"] = new byte[300];
            inner.Data["grid"] = new double[2, 3];
            inner.Data["mixed"] = new object[] { 'é', 1m, DateTime.MinValue, null, null, DayOfWeek.Monday };
            inner.Data["sparse"] = new string[1000];
            inner.Data["itself"] = inner.Data;
            throw new IOException("outer", inner);
        }

        // "answer" replies to the request on stdin; "copy" writes that request anew.
        static void Main(string[] words)
        {
            var formatter = new BinaryFormatter();
            var request = (RemoteInvoke) formatter.Deserialize(Console.OpenStandardInput());
            var reply = new RemoteResponse();
            try
            {
                reply.ReturnValue = typeof(RemoteBase).GetMethod(request.MethodName).Invoke(null, request.Arguments);
            }
            catch (Exception fault)
            {
                reply.Exception = fault;
            }
            formatter.Serialize(Console.OpenStandardOutput(), words[0] == "copy" ? (object) request : reply);
        }
    }
}
